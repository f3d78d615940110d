//! Clients that were written for Firecracker, unmodified, and the README's example.

use std::fs;
use std::os::unix::fs::symlink;
use std::process::Command;
use std::time::Duration;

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
use vmm_testkit::{Engine, Process, assets, on_both_engines, output, shell, tempdir};

use crate::api::{BOOT_ARGS, shell_disk};
use crate::program;

on_both_engines!(
    fctools_drives_a_machine,
    firecracker_python_drives_a_machine
);

fn fctools_drives_a_machine(engine: Engine) {
    let (kernel, disk) = (assets::cloud_kernel(), shell_disk());
    let scenario = async || {
        let directory = tempdir().unwrap();
        let path = |name: &str| directory.path().join(name);
        symlink(program().get_program(), path("firecracker")).unwrap();
        assert_eq!(
            output(Command::new(path("firecracker")).arg("--version")),
            "Firecracker v1.17.0\n"
        );
        let launcher = r#"printf '#!/bin/sh\nexec %s/firecracker --accel %s "$@"\n' "$PWD" "$1" >launch; chmod +x launch"#;
        output(shell(launcher).arg(engine.accel()).current_dir(&directory));

        let mut resources = ResourceSystem::new(
            DirectProcessSpawner,
            TokioRuntime,
            VmmOwnershipModel::Shared,
        );
        let mut given = |path| {
            resources
                .create_resource(path, ResourceType::Moved(MovedResourceType::Copied))
                .unwrap()
        };
        let (kernel_image, block) = (given(&kernel), Some(given(&disk)));
        let metrics = resources.create_resource(
            path("metrics"),
            ResourceType::Created(CreatedResourceType::File),
        );
        let data = VmConfigurationData {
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
                block,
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
            metrics_system: Some(MetricsSystem {
                metrics: metrics.unwrap(),
            }),
            memory_hotplug_configuration: None,
            mmds_configuration: None,
            entropy_device: Some(EntropyDevice { rate_limiter: None }),
        };
        let executor =
            UnrestrictedVmmExecutor::new(VmmArguments::new(VmmApiSocket::Enabled(path("api"))));
        let installation =
            VmmInstallation::new(path("launch"), path("jailer"), path("snapshot-editor"));
        let configuration = VmConfiguration::New {
            init_method: InitMethod::ViaApiCalls,
            data,
        };
        let mut vm = Vm::prepare(executor, resources, installation, configuration)
            .await
            .unwrap();
        let patience = Duration::from_secs(300);
        vm.start(patience).await.unwrap();
        let mut pipes = vm.take_pipes().unwrap();
        let mut lines = futures_util::io::BufReader::new(&mut pipes.stdout).lines();
        while !tokio::time::timeout(patience, lines.next())
            .await
            .unwrap()
            .unwrap()
            .unwrap()
            .contains("ready")
        {}

        vm.pause().await.unwrap();
        assert!(vm.get_info().await.unwrap().is_paused);
        vm.resume().await.unwrap();
        assert!(!vm.get_info().await.unwrap().is_paused);
        assert_eq!(
            vm.get_machine_configuration().await.unwrap().mem_size_mib,
            256
        );
        vm.flush_metrics().await.unwrap();
        let text = fs::read_to_string(path("metrics")).unwrap();
        let parse = |line: &str| vmm_firecracker::json::parse::<Metrics>(line).unwrap();
        assert!(
            text.lines()
                .map(|line| parse(line).block.read_bytes)
                .sum::<u64>()
                > 0
        );

        let stop = VmShutdownAction {
            method: VmShutdownMethod::CtrlAltDel,
            timeout: Some(patience),
            graceful: true,
        };
        assert!(vm.shutdown([stop]).await.unwrap().exit_status.success());
        vm.cleanup().await.unwrap();
    };
    engine.host(|| {
        tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .unwrap()
            .block_on(scenario())
    });
}

fn firecracker_python_drives_a_machine(engine: Engine) {
    let install = "/usr/bin/python3 -m pip install --quiet --target . firecracker-python==0.0.5";
    let (kernel, disk, packages) = (
        assets::cloud_kernel(),
        shell_disk(),
        assets::cached("firecracker-python", install, &[]),
    );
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
        let mut guest = Process::start(
            program()
                .args(["--accel", engine.accel(), "--api-sock"])
                .arg(&socket),
        );
        vmm_testkit::api::Client::connect(&socket);
        let mut python = Command::new("/usr/bin/python3");
        python
            .env_clear()
            .env("PYTHONPATH", &packages)
            .args(["-B", "-c", script]);
        let mut client = Process::start(
            python
                .current_dir(&directory)
                .arg(&kernel)
                .arg(BOOT_ARGS)
                .arg(&disk),
        );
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
