//! When a template of `vmm run` is used again, and when it is not.

use vmm_testkit::{Engine, assets, output};

use crate::run::Sandbox;

/// Copies the kernel and the modules that a sandbox needs to `tree`, but for EROFS, without which a
/// template boots and no root mounts. `run` prints the status.
const WITHOUT_EROFS: &str = r#"
    mkdir -p tree/lib
    cp "$VMM_KERNEL" tree/bzImage
    cp -rs "$(dirname "$VMM_KERNEL")/lib/modules" tree/lib
    erofs=$(find tree -name 'erofs.ko*')
    mv "$erofs" erofs
    run() {
        "$vmm" run --mem 128M --rootfs "$root" "$@" true 2>/dev/null && echo 0 || echo $?
    }
    templates() { ls -i cache/run/template-*; }"#;

/// Debian's kernel, whose drivers are modules.
fn statuses(script: &str) -> String {
    let sandbox = Sandbox::new(Engine::Soft, &assets::cloud_kernel());
    output(&mut sandbox.on_host(&format!("{WITHOUT_EROFS}\n{script}")))
}

#[test]
fn a_template_follows_what_is_in_the_named_module_directory() {
    let script = r#"
        run --modules tree
        mv erofs "$erofs"
        run --modules tree
        before=$(templates)
        run --modules tree
        [ "$(templates)" = "$before" ]"#;
    assert_eq!(statuses(script), "125\n0\n0\n");
}

#[test]
fn a_template_follows_a_module_beside_the_kernel_that_is_rewritten() {
    let script = r#"
        : >"$erofs"
        run --kernel tree/bzImage
        cat erofs >"$erofs"
        run --kernel tree/bzImage"#;
    assert_eq!(statuses(script), "125\n0\n");
}
