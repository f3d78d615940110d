//! Clients that were written for Firecracker, unmodified, and the README's example.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;

use fctools::extension::metrics::Metrics;
use fctools::process_spawner::DirectProcessSpawner;
use fctools::runtime::tokio::TokioRuntime;
use fctools::vm::Vm;
use fctools::vm::api::VmApi;
use fctools::vm::configuration::{InitMethod, VmConfiguration, VmConfigurationData};
use fctools::vm::models::{BootSource, Drive, EntropyDevice, MachineConfiguration, MetricsSystem};
use fctools::vm::shutdown::{VmShutdownAction, VmShutdownMethod};
use fctools::vmm::arguments::{VmmApiSocket, VmmArguments};
use fctools::vmm::executor::unrestricted::UnrestrictedVmmExecutor;
use fctools::vmm::installation::VmmInstallation;
use fctools::vmm::ownership::VmmOwnershipModel;
use fctools::vmm::resource::system::ResourceSystem;
use fctools::vmm::resource::{CreatedResourceType, MovedResourceType, ResourceType};
use futures_util::{AsyncBufReadExt, StreamExt};
use vmm_testkit::{Engine, PATIENCE, Process, assets, on_both_engines, output, shell, tempdir};

use crate::api::{BOOT_ARGS, shell_disk};
use crate::program;

on_both_engines!(
    fctools_drives_a_machine,
    firecracker_python_drives_a_machine
);

type Resources = ResourceSystem<DirectProcessSpawner, TokioRuntime>;
type FctoolsVm = Vm<UnrestrictedVmmExecutor, DirectProcessSpawner, TokioRuntime>;

fn fctools_drives_a_machine(engine: Engine) {
    let kernel = assets::cloud_kernel();
    let disk = shell_disk();
    engine.host(|| {
        let directory = tempdir().unwrap();
        let installation = install_as_firecracker(engine, directory.path());
        let mut builder = tokio::runtime::Builder::new_current_thread();
        let runtime = builder.enable_all().build().unwrap();
        runtime.block_on(async {
            let ownership = VmmOwnershipModel::Shared;
            let mut resources = Resources::new(DirectProcessSpawner, TokioRuntime, ownership);
            let metrics = directory.path().join("metrics");
            let configuration = VmConfiguration::New {
                init_method: InitMethod::ViaApiCalls,
                data: describe(&mut resources, &kernel, &disk, &metrics),
            };
            let socket = VmmApiSocket::Enabled(directory.path().join("api"));
            let executor = UnrestrictedVmmExecutor::new(VmmArguments::new(socket));
            let vm = Vm::prepare(executor, resources, installation, configuration).await;
            drive(vm.unwrap(), &metrics).await;
        });
    });
}

fn install_as_firecracker(engine: Engine, directory: &Path) -> VmmInstallation {
    let path = |name: &str| directory.join(name);
    symlink(program().get_program(), path("firecracker")).unwrap();
    let version = output(Command::new(path("firecracker")).arg("--version"));
    assert_eq!(version, "Firecracker v1.17.0\n");
    let launcher = r#"
        printf '#!/bin/sh\nexec %s/firecracker --accel %s "$@"\n' "$PWD" "$1" >launch
        chmod +x launch"#;
    output(shell(launcher).arg(engine.accel()).current_dir(directory));
    VmmInstallation::new(path("launch"), path("jailer"), path("snapshot-editor"))
}

fn describe(
    resources: &mut Resources,
    kernel: &Path,
    disk: &Path,
    metrics: &Path,
) -> VmConfigurationData {
    let copied = ResourceType::Moved(MovedResourceType::Copied);
    let created = ResourceType::Created(CreatedResourceType::File);
    let kernel_image = resources.create_resource(kernel, copied).unwrap();
    let block = resources.create_resource(disk, copied).unwrap();
    let metrics = resources.create_resource(metrics, created).unwrap();
    VmConfigurationData {
        boot_source: BootSource {
            kernel_image,
            boot_args: Some(BOOT_ARGS.into()),
            initrd: None,
        },
        drives: vec![Drive {
            drive_id: "root".into(),
            is_root_device: true,
            cache_type: None,
            partuuid: None,
            is_read_only: Some(true),
            block: Some(block),
            rate_limiter: None,
            io_engine: None,
            socket: None,
        }],
        pmem_devices: Vec::new(),
        machine_configuration: MachineConfiguration {
            vcpu_count: 1,
            mem_size_mib: 256,
            smt: None,
            track_dirty_pages: None,
            huge_pages: None,
        },
        cpu_template: None,
        network_interfaces: Vec::new(),
        balloon_device: None,
        vsock_device: None,
        logger_system: None,
        metrics_system: Some(MetricsSystem { metrics }),
        memory_hotplug_configuration: None,
        mmds_configuration: None,
        entropy_device: Some(EntropyDevice { rate_limiter: None }),
    }
}

async fn drive(mut vm: FctoolsVm, metrics: &Path) {
    vm.start(PATIENCE).await.unwrap();
    let mut pipes = vm.take_pipes().unwrap();
    let mut lines = futures_util::io::BufReader::new(&mut pipes.stdout).lines();
    loop {
        let next = tokio::time::timeout(PATIENCE, lines.next()).await.unwrap();
        let line = next.expect("the guest gets ready").unwrap();
        if line.contains("ready") {
            break;
        }
    }

    vm.pause().await.unwrap();
    assert!(vm.get_info().await.unwrap().is_paused);
    vm.resume().await.unwrap();
    assert!(!vm.get_info().await.unwrap().is_paused);
    let machine = vm.get_machine_configuration().await.unwrap();
    assert_eq!(machine.mem_size_mib, 256);

    vm.flush_metrics().await.unwrap();
    let text = fs::read_to_string(metrics).unwrap();
    let parse = |line| serde_json::from_str::<Metrics>(line).unwrap();
    let read_bytes: u64 = text.lines().map(|line| parse(line).block.read_bytes).sum();
    assert!(read_bytes > 0);

    let stop = VmShutdownAction {
        method: VmShutdownMethod::CtrlAltDel,
        timeout: Some(PATIENCE),
        graceful: true,
    };
    let outcome = vm.shutdown([stop]).await.unwrap();
    assert!(outcome.exit_status.success());
    vm.cleanup().await.unwrap();
}

fn firecracker_python_drives_a_machine(engine: Engine) {
    let kernel = assets::cloud_kernel();
    let disk = shell_disk();
    let install = "/usr/bin/python3 -m pip install --quiet --target . firecracker-python==0.0.5";
    let packages = assets::cached("firecracker-python", install, &[]);
    // The package's `__init__` makes directories of the system, so only its client is imported.
    let script = "import sys, types
package = sys.modules['firecracker'] = types.ModuleType('firecracker')
package.__path__ = [sys.path[1] + '/firecracker']
from firecracker.api import Api
kernel, boot_args, disk = sys.argv[1:]
api = Api('api')
api.machine_config.put(vcpu_count=2, mem_size_mib=256)
api.boot.put(kernel_image_path=kernel, boot_args=boot_args)
api.drive.put(drive_id='root', path_on_host=disk, is_root_device=True, is_read_only=True)
api.actions.put(action_type='InstanceStart')
print('started', flush=True)
input()
for state in 'Paused', 'Resumed':
    api.vm.patch(state=state)
    print(api.describe.get().json()['state'])
api.actions.put(action_type='SendCtrlAltDel')";
    engine.host(|| {
        let directory = tempdir().unwrap();
        let socket = directory.path().join("api");
        let mut command = program();
        command.args(["--accel", engine.accel()]);
        let mut guest = Process::start(command.arg("--api-sock").arg(&socket));
        // This waits until the monitor listens, which the client does not.
        vmm_testkit::api::Client::connect(&socket);

        let mut python = Command::new("/usr/bin/python3");
        python.env_clear().env("PYTHONPATH", &packages);
        python.args(["-B", "-c", script]);
        python.arg(&kernel).arg(BOOT_ARGS).arg(&disk);
        let mut client = Process::start(python.current_dir(&directory));
        client.expect("started");
        guest.expect("ready");
        assert_eq!(guest.ask("nproc"), "2");
        client.send("\n");
        client
            .finish()
            .expect_status(0)
            .expect_stdout("Paused\nRunning\n");
        guest.finish().expect_status(0);
    });
}

#[test]
fn the_readmes_curl_example_boots_a_machine() {
    let readme = fs::read_to_string(assets::repository().join("README.md")).unwrap();
    let example = readme
        .split("```sh\n")
        .filter_map(|rest| rest.split("```").next())
        .find(|block| block.contains("curl"));
    let directory = tempdir().unwrap();
    symlink(program().get_program(), directory.path().join("vmm")).unwrap();
    symlink(assets::cloud_kernel(), directory.path().join("vmlinuz")).unwrap();
    assets::copy(&shell_disk(), directory.path());
    let script = format!(
        "PATH=$PWD:$PATH\n{}\nread line\nkill $!\nwait",
        example.expect("the README has the example")
    );
    let mut session = Process::start(shell(&script).current_dir(&directory));
    session.expect("ready");
    session.send("\n");
    session.finish().expect_status(0);
}
