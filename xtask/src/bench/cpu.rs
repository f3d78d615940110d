//! Debian's programs on the software engine, on QEMU's TCG and on the host itself.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use vmm_testkit::{Process, assets};

use crate::Result;

const PACKAGES: &str = "bc gcc libc6-dev mawk perl python3 sqlite3 xz-utils";

/// Each is a line of shell, whose output is compared with the host's. It runs beside the files of [`INPUTS`].
const WORKLOADS: &[(&str, &str)] = &[
    ("python3", "python3 objects.py"),
    ("sqlite3", "sqlite3 <queries.sql"),
    ("gcc", "gcc -O2 -S -o - source.c | cksum"),
    ("gzip", "gzip -n <text | cksum"),
    ("xz", "head -c 1000000 text | xz -T1 | cksum"),
    (
        "sha256sum",
        "sha256sum text text text text text text text text text text",
    ),
    (
        "awk",
        r#"mawk '{ for (i = 1; i <= NF; i++) n[$i]++ } END { for (w in n) s += n[w] * length(w); print s }' text text"#,
    ),
    ("sort", "sort --parallel=1 text text text | cksum"),
    (
        "perl",
        r#"perl -ne '$n += s/(\w)(\w*)e\b/$2$1/g; END { print "$n\n" }' text"#,
    ),
    ("bc", "echo 'scale=1000; 4*a(1)' | bc -l | cksum"),
    (
        "floating point",
        r#"mawk 'BEGIN { for (i = 1; i < 3000000; i++) s += sin(i) * log(i) / sqrt(i); printf "%.6f\n", s }'"#,
    ),
    (
        "fork and exec",
        "i=0; while [ $i -lt 500 ]; do /usr/bin/true; i=$((i + 1)); done; echo $i",
    ),
    (
        "system calls",
        "dd if=/dev/zero of=/dev/null bs=1 count=1000000 2>&1 | head -n 2",
    ),
    ("page faults", "python3 faults.py"),
];
/// What keeps one processor busy while the scaling is measured.
const BUSY: &str = "gzip -n <text >/dev/null";

const INPUTS: &str = r#"
    mkdir -p root/work && cd root/work
    cat >objects.py <<'END'
import json, re
rows = [{"id": i, "name": f"item {i * 7919 % 10007}", "tags": [str(i % k) for k in (3, 5, 7)]} for i in range(40000)]
rows = sorted(json.loads(json.dumps(rows)), key=lambda row: row["name"])
def fib(n): return n if n < 2 else fib(n - 1) + fib(n - 2)
print(sum(len(re.findall(r"\d", row["name"])) for row in rows), fib(29))
END
    cat >faults.py <<'END'
import mmap
total = 0
for _ in range(8):
    with mmap.mmap(-1, 64 << 20, flags=mmap.MAP_PRIVATE) as memory:
        memory.madvise(mmap.MADV_NOHUGEPAGE)
        memory[::4096] = b"x" * 16384
        total += memory[4096]
print(total)
END
    cat >queries.sql <<'END'
create table t as with recursive n(i) as (select 1 union all select i + 1 from n limit 200000)
    select i, i * 7919 % 1009 as k, printf('%x', i * 2654435761 % 4294967296) as s from n;
create index by_s on t(s);
select count(*), sum(a.k) from t a join t b on a.s = b.s where b.k < 500;
select k, count(*), max(s) from t group by k order by 3 limit 2;
END
    python3 - <<'END'
import random
random.seed(1)
words = ["".join(random.choices("eeeetttaaooiinnsshrdlcumwfgypbvk", k=random.randint(2, 10))) for _ in range(20000)]
stream = iter(random.choices(words, [1 / rank for rank in range(1, 20001)], k=1000000))
with open("text", "w") as text:
    text.writelines(" ".join(line) + "\n" for line in zip(*[stream] * 8))
with open("source.c", "w") as source:
    for n in range(60):
        a, b, c = (random.randint(2, 99) for _ in range(3))
        cases = " ".join(f"case {k}: s += v[(i * {a + k}) % n] ^ (s >> {k + 1}); break;" for k in range(6))
        print(f"long f{n}(long *v, int n) {{ long s = {b}; for (int i = 0; i < n; i++) for (int j = i; j < n; j += {c})",
              f"switch (v[j] % 7) {{ {cases} default: v[i] = s / {a}; }} return s; }}", file=source)
END
    cd ..
    programs=$(PATH=/usr/bin; for name in bc cksum dash dd gcc gzip head mawk perl python3 sha256sum sort sqlite3 xz; do
        command -v $name; done; echo /usr/bin/true; gcc -print-prog-name=cc1)
    library=$(/usr/bin/python3 -c 'import os; print(os.path.dirname(os.__file__))')
    needed=$(ldd $programs $library/lib-dynload/*.so | grep -o '[[:space:]]/[^ ]*' | sort -u)
    cp -L --parents $programs $needed /usr/include/stdc-predef.h .
    tar -c --exclude=test --exclude='config-*' -C / ".$library" | tar -x
    mkdir dev proc tmp
    cp "$(command -v busybox)" .
    printf '%s\n' '#!/busybox sh' '/busybox mount -t devtmpfs dev /dev' '/busybox mount -t proc proc /proc' \
        '/busybox stty -echo' 'cd /work' 'echo init has started' '/busybox tee | PATH=/usr/bin dash' >init
    chmod +x init
    find . | cpio --quiet -o -H newc >../initrd"#;

const CMDLINE: &str = "console=ttyS0 quiet panic=-1";

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    common: super::Options,
    /// Runs only the workloads whose names hold this text
    #[arg(long, value_name = "TEXT", default_value = "")]
    only: String,
}

#[derive(Clone, Copy)]
enum Side {
    Vmm,
    Qemu,
    Host,
}

struct Setup {
    vmm: PathBuf,
    inputs: PathBuf,
}

impl Setup {
    /// A shell on one side, in the directory of the inputs.
    fn shell(&self, side: Side, cpus: u8) -> Process {
        let (kernel, initrd, cpus) = (
            assets::cloud_kernel(),
            self.inputs.join("initrd"),
            cpus.to_string(),
        );
        let mut command = Command::new(match side {
            Side::Vmm => &self.vmm,
            Side::Qemu => Path::new("qemu-system-x86_64"),
            Side::Host => Path::new("dash"),
        });
        match side {
            Side::Vmm => command
                .args([
                    "--accel",
                    "soft",
                    "--mem",
                    "1G",
                    "--cpus",
                    &cpus,
                    "--cmdline",
                    CMDLINE,
                ])
                .args([
                    "--kernel".as_ref(),
                    kernel.as_os_str(),
                    "--initrd".as_ref(),
                    initrd.as_os_str(),
                ]),
            Side::Qemu => command
                .args(
                    "-M q35 -accel tcg -cpu max -m 1024 -nodefaults -serial stdio -display none"
                        .split(' '),
                )
                .args(["-no-reboot", "-smp", &cpus, "-append", CMDLINE])
                .args([
                    "-kernel".as_ref(),
                    kernel.as_os_str(),
                    "-initrd".as_ref(),
                    initrd.as_os_str(),
                ]),
            Side::Host => command
                .env_clear()
                .env("PATH", "/usr/bin")
                .current_dir(self.inputs.join("root/work")),
        };
        let mut shell = Process::start(&mut command).with_patience(Duration::from_secs(120));
        if !matches!(side, Side::Host) {
            shell.expect("init has started");
        }
        timed(&mut shell, "true");
        shell
    }
}

/// The output of a line of shell, and the seconds that it took by the host's clock.
fn timed(shell: &mut Process, line: &str) -> (String, f64) {
    let start = Instant::now();
    shell.send(format!(
        "echo '<<' && {line} && echo '>>' || echo 'failed >>'\n"
    ));
    shell.expect("<<");
    (shell.expect(">>"), start.elapsed().as_secs_f64())
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

pub fn run(options: &Arguments) -> Result {
    crate::setup::install(&[PACKAGES])?;
    let setup = Setup {
        vmm: options.common.vmm()?,
        inputs: assets::cached("cpu-inputs", INPUTS, &[]),
    };
    let (runs, workloads) = (
        options.common.runs,
        WORKLOADS
            .iter()
            .filter(|(name, _)| name.contains(&options.only)),
    );
    let mut times: Vec<_> = workloads
        .map(|&workload| (workload, [const { Vec::new() }; 3]))
        .collect();
    // Each round boots anew, so every time includes the translation of the program.
    for _ in 0..runs {
        let mut shells = [Side::Vmm, Side::Qemu, Side::Host].map(|side| setup.shell(side, 1));
        for ((name, line), times) in &mut times {
            let results = shells.each_mut().map(|shell| timed(shell, line));
            if results
                .iter()
                .any(|(output, _)| *output != results[2].0 || output.contains("failed"))
            {
                return Err(format!(
                    "{name} gave these results on vmm, QEMU and the host: {results:?}"
                ));
            }
            times
                .iter_mut()
                .zip(results)
                .for_each(|(times, (_, seconds))| times.push(seconds));
        }
    }
    println!(
        "| Median of {runs}, s | vmm | QEMU TCG | Host | Times QEMU's speed | Times the host's time |"
    );
    println!("|---|---|---|---|---|---|");
    let (mut logarithms, count) = ([0.0; 2], times.len() as f64);
    for ((name, _), times) in times {
        let [ours, qemu, host] = times.map(median);
        println!(
            "| {name} | {ours:.2} | {qemu:.2} | {host:.2} | {:.1} | {:.1} |",
            qemu / ours,
            ours / host
        );
        logarithms = [
            logarithms[0] + (qemu / ours).ln(),
            logarithms[1] + (ours / host).ln(),
        ];
    }
    let [faster, slower] = logarithms.map(|sum| (sum / count).exp());
    println!("| Geometric mean | | | | {faster:.1} | {slower:.1} |\n");
    if options.only.is_empty() {
        scaling(&setup, runs);
        super::boot::run(&options.common)?;
    }
    Ok(())
}

/// How much more work two busy processors do than one.
fn scaling(setup: &Setup, runs: u16) {
    let mut shells = [Side::Vmm, Side::Host].map(|side| setup.shell(side, 2));
    let work = format!("{{ {BUSY}; {BUSY}; {BUSY}; }}");
    let mut gain = |side: usize| {
        let alone = timed(&mut shells[side], &work).1;
        2.0 * alone / timed(&mut shells[side], &format!("{{ {work} & {work}; wait; }}")).1
    };
    let rounds: Vec<_> = (0..runs).map(|_| [gain(0), gain(1)]).collect();
    let [ours, host] = [0, 1].map(|side| median(rounds.iter().map(|round| round[side]).collect()));
    let share = 100.0 * (ours - 1.0) / (host - 1.0);
    println!(
        "Two busy processors do {ours:.2} times the work of one, and {host:.2} on the host: {share:.0}% of its gain.\n"
    );
}
