//! What the benchmark of the processor runs.

pub const PACKAGES: &str = "bc gcc libc6-dev mawk perl python3 sqlite3 xz-utils";

/// Each is a name and a line of shell, whose output is compared with the host's. It runs beside the
/// files of [`INPUTS`].
pub const WORKLOADS: &[(&str, &str)] = &[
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
        "mawk '{ for (i = 1; i <= NF; i++) n[$i]++ } \
         END { for (w in n) s += n[w] * length(w); print s }' text text",
    ),
    ("sort", "sort --parallel=1 text text text | cksum"),
    (
        "perl",
        r#"perl -ne '$n += s/(\w)(\w*)e\b/$2$1/g; END { print "$n\n" }' text"#,
    ),
    ("bc", "echo 'scale=1000; 4*a(1)' | bc -l | cksum"),
    (
        "floating point",
        "mawk 'BEGIN { for (i = 1; i < 3000000; i++) s += sin(i) * log(i) / sqrt(i); \
         printf \"%.6f\\n\", s }'",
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
pub const BUSY: &str = "gzip -n <text >/dev/null";

/// Makes the workloads' files, and an initrd with them and with the host's own programs.
pub const INPUTS: &str = r#"
    mkdir -p root/work && cd root/work
    cat >objects.py <<'END'
import json, re
rows = [{"id": i, "name": f"item {i * 7919 % 10007}", "tags": [str(i % k) for k in (3, 5, 7)]}
        for i in range(40000)]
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
words = ["".join(random.choices("eeeetttaaooiinnsshrdlcumwfgypbvk", k=random.randint(2, 10)))
         for _ in range(20000)]
stream = iter(random.choices(words, [1 / rank for rank in range(1, 20001)], k=1000000))
with open("text", "w") as text:
    text.writelines(" ".join(line) + "\n" for line in zip(*[stream] * 8))
with open("source.c", "w") as source:
    for n in range(60):
        a, b, c = (random.randint(2, 99) for _ in range(3))
        cases = " ".join(f"case {k}: s += v[(i * {a + k}) % n] ^ (s >> {k + 1}); break;"
                         for k in range(6))
        print(f"long f{n}(long *v, int n) {{ long s = {b};",
              f"for (int i = 0; i < n; i++) for (int j = i; j < n; j += {c})",
              f"switch (v[j] % 7) {{ {cases} default: v[i] = s / {a}; }} return s; }}",
              file=source)
END
    cd ..
    names='bc cksum dash dd gcc gzip head mawk perl python3 sha256sum sort sqlite3 xz'
    programs=$(PATH=/usr/bin; for name in $names; do command -v $name; done
        echo /usr/bin/true; gcc -print-prog-name=cc1)
    library=$(/usr/bin/python3 -c 'import os; print(os.path.dirname(os.__file__))')
    needed=$(ldd $programs $library/lib-dynload/*.so | grep -o '[[:space:]]/[^ ]*' | sort -u)
    cp -L --parents $programs $needed /usr/include/stdc-predef.h .
    tar -c --exclude=test --exclude='config-*' -C / ".$library" | tar -x
    mkdir dev proc tmp
    cp "$(command -v busybox)" .
    printf '%s\n' '#!/busybox sh' '/busybox mount -t devtmpfs dev /dev' \
        '/busybox mount -t proc proc /proc' '/busybox stty -echo' 'cd /work' \
        'echo init has started' '/busybox tee | PATH=/usr/bin dash' >init
    chmod +x init
    find . | cpio --quiet -o -H newc >../initrd"#;
