//! The images that `vmm run` takes. `sandbox/image/tests` has what needs no guest and no
//! environment.

mod logins;
mod overlay;
mod proxy;
mod stacks;

use vmm_testkit::output;

use crate::run::Sandbox;

#[test]
fn saved_and_exported_archives_run() {
    let script = r#"
        tar -czf export.tar.gz -C "$root" .; gunzip <export.tar.gz >root.tar
        umoci init --layout layout; umoci new --image layout:1
        umoci raw add-layer --image layout:1 root.tar
        umoci config --image layout:1 --config.cmd whoami --config.user ann
        skopeo --insecure-policy --tmpdir . copy -q oci:layout:1 docker-archive:saved.tar:box:1
        gzip saved.tar
        "$vmm" run --image saved.tar.gz
        "$vmm" run --image saved.tar.gz:box:1
        "$vmm" run --image export.tar.gz whoami"#;
    let printed = output(&mut Sandbox::soft().on_host(script));
    assert_eq!(printed, "ann\nann\nroot\n");
}

/// Both values hold the byte 0x0a, which ends a line.
#[test]
fn an_images_access_lists_and_capabilities_hold() {
    let script = r#"python3 - "$root/bin/busybox" <<'END'
import struct, sys, tarfile
def add(name, mode, attribute, value):
    member = layer.gettarinfo(sys.argv[1], name)
    member.type, member.mode, member.uid, member.gid = tarfile.REGTYPE, mode, 0, 0
    member.pax_headers = {f"SCHILY.xattr.{attribute}": value.decode()}
    layer.addfile(member, open(sys.argv[1], "rb"))
USER_OBJ, USER, GROUP_OBJ, MASK, OTHER = 1, 2, 4, 16, 32
entries = [(USER_OBJ, 7, 0), (USER, 5, 10), (GROUP_OBJ, 0, 0), (MASK, 5, 0), (OTHER, 0, 0)]
access = struct.pack("<I", 2) + b"".join(struct.pack("<HHI", *entry) for entry in entries)
with tarfile.open("root.tar", "w", format=tarfile.PAX_FORMAT) as layer:
    add("grep", 0o755, "security.capability", struct.pack("<5I", 0x2000001, 10, 0, 0, 0))
    add("echo", 0o750, "system.posix_acl_access", access)
END
        "$vmm" run --image root.tar -u 10 -- /grep CapEff /proc/self/status
        "$vmm" run --image root.tar -u 10 -- /echo listed
        "$vmm" run --image root.tar -u 11:11 -- /echo other || echo $?"#;
    let printed = output(&mut Sandbox::soft().on_host(script));
    assert_eq!(printed, "CapEff:\t000000000000000a\nlisted\n126\n");
}

#[test]
fn a_program_for_32_bits_runs() {
    let script = r#"
        printf '%s\n' 'global _start' '_start: mov eax, 1' 'mov ebx, 42' 'int 0x80' >exit.asm
        nasm -f elf32 exit.asm; ld -m elf_i386 -o exit exit.o; tar -cf root.tar exit
        umoci init --layout layout; umoci new --image layout:1
        umoci raw add-layer --image layout:1 root.tar
        umoci config --image layout:1 --architecture 386
        "$vmm" run --image ./layout /exit || echo $?"#;
    assert_eq!(output(&mut Sandbox::soft().on_host(script)), "42\n");
}
