# Print an optspec for argparse to handle cmd's options that are independent of any subcommand.
function __fish_vmm_global_optspecs
    string join \n kernel= initrd= cmdline= mem= cpus= accel= cpu= modules= firmware= test-devices gdb= disk= net= publish= allow= share= vsock= enable-pci snapshot-version describe-snapshot= api-sock= config-file= no-api id= metadata= log-path= level= module= show-level show-log-origin metrics-path= boot-timer http-api-max-payload-size= mmds-size-limit= start-time-us= start-time-cpu-us= parent-cpu-time-us= no-seccomp seccomp-filter= h/help V/version
end

function __fish_vmm_needs_command
    # Figure out if the current invocation already has a command.
    set -l cmd (commandline -opc)
    set -e cmd[1]
    argparse -s (__fish_vmm_global_optspecs) -- $cmd 2>/dev/null
    or return
    if set -q argv[1]
        # Also print the command, so this can be used to figure out what it is.
        echo $argv[1]
        return 1
    end
    return 0
end

function __fish_vmm_using_subcommand
    set -l cmd (__fish_vmm_needs_command)
    test -z "$cmd"
    and return 1
    contains -- $cmd[1] $argv
end

complete -c vmm -n "__fish_vmm_needs_command" -l kernel -d 'A bzImage, an ELF vmlinux or a Multiboot image' -r -F
complete -c vmm -n "__fish_vmm_needs_command" -l initrd -d 'An initrd in place of the built-in one, or a Multiboot module; may be repeated' -r -F
complete -c vmm -n "__fish_vmm_needs_command" -l cmdline -d 'Added to the kernel\'s default command line' -r
complete -c vmm -n "__fish_vmm_needs_command" -l mem -d 'The guest\'s memory, such as 512M or 1.5G' -r
complete -c vmm -n "__fish_vmm_needs_command" -l cpus -d 'The number of vCPUs, from 1 to 32' -r
complete -c vmm -n "__fish_vmm_needs_command" -l accel -d 'The engine: auto, kvm or soft' -r
complete -c vmm -n "__fish_vmm_needs_command" -l cpu -d 'The processor that the guest sees: host, x86-64-v2 or x86-64-v3' -r
complete -c vmm -n "__fish_vmm_needs_command" -l modules -d 'The kernel\'s modules, if they are not in a lib/modules beside it or on the host' -r -F
complete -c vmm -n "__fish_vmm_needs_command" -l firmware -d 'A ROM image to start from the reset vector, in place of a kernel' -r -F
complete -c vmm -n "__fish_vmm_needs_command" -l gdb -d 'Waits for gdb at a PORT on the loopback address, at HOST:PORT or at a Unix socket\'s ./PATH' -r
complete -c vmm -n "__fish_vmm_needs_command" -l disk -d 'A disk image, with ",ro" if the guest may not write to it; may be repeated, and the first is the root' -r
complete -c vmm -n "__fish_vmm_needs_command" -l net -d 'A network: "user" needs no privileges, and "tap=NAME" is one of the host\'s TAP devices; may be repeated' -r
complete -c vmm -n "__fish_vmm_needs_command" -l publish -d 'Makes a port of the host lead to one of the guest, under --net user; may be repeated' -r
complete -c vmm -n "__fish_vmm_needs_command" -l allow -d 'Opens an address of the host or a private one to the guest, under --net user; may be repeated' -r
complete -c vmm -n "__fish_vmm_needs_command" -l share -d 'A directory or a file of the host to mount in the guest, read-only without ":rw"; may be repeated' -r
complete -c vmm -n "__fish_vmm_needs_command" -l vsock -d 'A Unix socket to create, through which the host reaches the guest\'s vsock ports' -r -F
complete -c vmm -n "__fish_vmm_needs_command" -l describe-snapshot -d 'Prints the version of the format of a snapshot\'s state file' -r -F
complete -c vmm -n "__fish_vmm_needs_command" -l api-sock -d 'The Unix socket to serve the API on [default: /run/firecracker.socket]' -r -F
complete -c vmm -n "__fish_vmm_needs_command" -l config-file -d 'A JSON file that describes a machine to start at once' -r -F
complete -c vmm -n "__fish_vmm_needs_command" -l id -d 'The instance\'s name: up to 64 letters, digits and hyphens' -r
complete -c vmm -n "__fish_vmm_needs_command" -l metadata -d 'A JSON file with the first contents of the metadata' -r -F
complete -c vmm -n "__fish_vmm_needs_command" -l log-path -d 'A file or FIFO for the log, in place of standard error' -r -F
complete -c vmm -n "__fish_vmm_needs_command" -l level -d 'Off, Error, Warning, Info, Debug or Trace [default: Info]' -r
complete -c vmm -n "__fish_vmm_needs_command" -l module -d 'Logs only the modules whose path starts with this' -r
complete -c vmm -n "__fish_vmm_needs_command" -l metrics-path -d 'A file or FIFO for the metrics' -r -F
complete -c vmm -n "__fish_vmm_needs_command" -l http-api-max-payload-size -d 'The largest body of a request [default: 51200]' -r
complete -c vmm -n "__fish_vmm_needs_command" -l mmds-size-limit -d 'The most that the metadata may take [default: the largest body]' -r
complete -c vmm -n "__fish_vmm_needs_command" -l start-time-us -d 'When the launcher started, on the monotonic clock, for the metrics' -r
complete -c vmm -n "__fish_vmm_needs_command" -l start-time-cpu-us -d 'The CPU time that this process had used by then' -r
complete -c vmm -n "__fish_vmm_needs_command" -l parent-cpu-time-us -d 'The CPU time that the launcher\'s other processes have used' -r
complete -c vmm -n "__fish_vmm_needs_command" -l seccomp-filter -d 'Filters in place of the built-in ones, as Firecracker\'s seccompiler-bin writes them' -r -F
complete -c vmm -n "__fish_vmm_needs_command" -l test-devices -d 'Adds QEMU\'s isa-debug-exit at port 0xf4, and its pc-testdev'
complete -c vmm -n "__fish_vmm_needs_command" -l enable-pci -d 'Puts the virtio devices on PCI, in place of MMIO'
complete -c vmm -n "__fish_vmm_needs_command" -l snapshot-version -d 'Prints the version of the snapshot format that this monitor writes'
complete -c vmm -n "__fish_vmm_needs_command" -l no-api -d 'Serves no API'
complete -c vmm -n "__fish_vmm_needs_command" -l show-level -d 'Shows each line\'s level in the log'
complete -c vmm -n "__fish_vmm_needs_command" -l show-log-origin -d 'Shows each line\'s source file and line in the log'
complete -c vmm -n "__fish_vmm_needs_command" -l boot-timer -d 'Logs the time until the guest writes 123 to address 0xc0000000'
complete -c vmm -n "__fish_vmm_needs_command" -l no-seccomp -d 'Runs without seccomp filters and Landlock'
complete -c vmm -n "__fish_vmm_needs_command" -s h -l help -d 'Print help'
complete -c vmm -n "__fish_vmm_needs_command" -s V -l version -d 'Print version'
complete -c vmm -n "__fish_vmm_needs_command" -f -a "run" -d 'Runs a command in a machine of its own, with its streams and its exit status'
complete -c vmm -n "__fish_vmm_needs_command" -f -a "jail" -d 'Starts a monitor in a jail, with the flags of Firecracker\'s jailer'
complete -c vmm -n "__fish_vmm_needs_command" -f -a "doctor" -d 'Says what this host supports, and how to mend what it lacks'
complete -c vmm -n "__fish_vmm_needs_command" -f -a "merge-snapshots" -d 'Applies diff snapshots\' memory files to their base, in order'
complete -c vmm -n "__fish_vmm_needs_command" -f -a "help" -d 'Print this message or the help of the given subcommand(s)'
complete -c vmm -n "__fish_vmm_using_subcommand run" -l rootfs -d 'The root: a directory, or a disk image that holds one filesystem' -r -F
complete -c vmm -n "__fish_vmm_using_subcommand run" -l image -d 'The root: an OCI image in a registry, or a layout or an archive as PATH[:TAG]' -r
complete -c vmm -n "__fish_vmm_using_subcommand run" -l entrypoint -d 'Replaces the image\'s entrypoint, or with "" drops it' -r
complete -c vmm -n "__fish_vmm_using_subcommand run" -l max-image-size -d 'The most that the root may unpack to [default: 8G]' -r
complete -c vmm -n "__fish_vmm_using_subcommand run" -s e -l env -d 'Sets a variable, or without a value passes one on; may be repeated' -r
complete -c vmm -n "__fish_vmm_using_subcommand run" -s w -l workdir -d 'The working directory' -r -F
complete -c vmm -n "__fish_vmm_using_subcommand run" -s u -l user -d 'The user, by name or number' -r
complete -c vmm -n "__fish_vmm_using_subcommand run" -l timeout -d 'Ends the command after this long, such as 5s, 1.5m or 200ms, with status 124' -r
complete -c vmm -n "__fish_vmm_using_subcommand run" -l mem -d 'The guest\'s memory, which also holds the files that the command writes' -r
complete -c vmm -n "__fish_vmm_using_subcommand run" -l cpus -d 'The number of vCPUs, from 1 to 32' -r
complete -c vmm -n "__fish_vmm_using_subcommand run" -l kernel -d 'The kernel [default: the small kernel, or else the host\'s]' -r -F
complete -c vmm -n "__fish_vmm_using_subcommand run" -l modules -d 'The kernel\'s modules, if they are not in a lib/modules beside it or on the host' -r -F
complete -c vmm -n "__fish_vmm_using_subcommand run" -l accel -d 'The engine: auto, kvm or soft' -r
complete -c vmm -n "__fish_vmm_using_subcommand run" -l cpu -d 'The processor that the guest sees: host, x86-64-v2 or x86-64-v3' -r
complete -c vmm -n "__fish_vmm_using_subcommand run" -l net -d 'A network: "user" needs no privileges, and "tap=NAME" is one of the host\'s TAP devices; may be repeated' -r
complete -c vmm -n "__fish_vmm_using_subcommand run" -l publish -d 'Makes a port of the host lead to one of the guest, under --net user; may be repeated' -r
complete -c vmm -n "__fish_vmm_using_subcommand run" -l allow -d 'Opens an address of the host or a private one to the guest, under --net user; may be repeated' -r
complete -c vmm -n "__fish_vmm_using_subcommand run" -l share -d 'A directory or a file of the host to mount in the guest, read-only without ":rw"; may be repeated' -r
complete -c vmm -n "__fish_vmm_using_subcommand run" -l seccomp-filter -d 'Filters in place of the built-in ones, as Firecracker\'s seccompiler-bin writes them' -r -F
complete -c vmm -n "__fish_vmm_using_subcommand run" -l pull -d 'Asks the registry again what the tag stands for'
complete -c vmm -n "__fish_vmm_using_subcommand run" -s t -l tty -d 'Gives the command a terminal'
complete -c vmm -n "__fish_vmm_using_subcommand run" -l no-seccomp -d 'Runs without seccomp filters and Landlock'
complete -c vmm -n "__fish_vmm_using_subcommand run" -s h -l help -d 'Print help'
complete -c vmm -n "__fish_vmm_using_subcommand jail" -l id -d 'The jail\'s name: up to 64 letters, digits and hyphens' -r
complete -c vmm -n "__fish_vmm_using_subcommand jail" -l exec-file -d 'The monitor, which is copied into the jail with its libraries' -r -F
complete -c vmm -n "__fish_vmm_using_subcommand jail" -l uid -d 'The user to run it as' -r
complete -c vmm -n "__fish_vmm_using_subcommand jail" -l gid -d 'The group to run it as' -r
complete -c vmm -n "__fish_vmm_using_subcommand jail" -l chroot-base-dir -d 'The jail\'s root is DIR/<the monitor\'s name>/<id>/root' -r -F
complete -c vmm -n "__fish_vmm_using_subcommand jail" -l netns -d 'A network namespace to join' -r -F
complete -c vmm -n "__fish_vmm_using_subcommand jail" -l cgroup -d 'A setting of the jail\'s cgroup, such as cpu.weight=50; may be repeated' -r
complete -c vmm -n "__fish_vmm_using_subcommand jail" -l cgroup-version -d 'The kind of cgroups: 1 or 2' -r
complete -c vmm -n "__fish_vmm_using_subcommand jail" -l parent-cgroup -d 'The cgroup to make the jail\'s in [default: the monitor\'s name]' -r -F
complete -c vmm -n "__fish_vmm_using_subcommand jail" -l resource-limit -d 'fsize=BYTES or no-file=COUNT; may be repeated [default: no-file=2048]' -r
complete -c vmm -n "__fish_vmm_using_subcommand jail" -l daemonize -d 'Returns at once, and leaves the monitor in a session of its own, with /dev/null as its streams'
complete -c vmm -n "__fish_vmm_using_subcommand jail" -l new-pid-ns -d 'Returns at once, and leaves the monitor as the first process of a new PID namespace'
complete -c vmm -n "__fish_vmm_using_subcommand jail" -s h -l help -d 'Print help'
complete -c vmm -n "__fish_vmm_using_subcommand doctor" -s h -l help -d 'Print help'
complete -c vmm -n "__fish_vmm_using_subcommand merge-snapshots" -s h -l help -d 'Print help'
complete -c vmm -n "__fish_vmm_using_subcommand help; and not __fish_seen_subcommand_from run jail doctor merge-snapshots help" -f -a "run" -d 'Runs a command in a machine of its own, with its streams and its exit status'
complete -c vmm -n "__fish_vmm_using_subcommand help; and not __fish_seen_subcommand_from run jail doctor merge-snapshots help" -f -a "jail" -d 'Starts a monitor in a jail, with the flags of Firecracker\'s jailer'
complete -c vmm -n "__fish_vmm_using_subcommand help; and not __fish_seen_subcommand_from run jail doctor merge-snapshots help" -f -a "doctor" -d 'Says what this host supports, and how to mend what it lacks'
complete -c vmm -n "__fish_vmm_using_subcommand help; and not __fish_seen_subcommand_from run jail doctor merge-snapshots help" -f -a "merge-snapshots" -d 'Applies diff snapshots\' memory files to their base, in order'
complete -c vmm -n "__fish_vmm_using_subcommand help; and not __fish_seen_subcommand_from run jail doctor merge-snapshots help" -f -a "help" -d 'Print this message or the help of the given subcommand(s)'
