//! Boots Debian 12's Linux 6.1 under QEMU, and runs tests from this very binary inside.

use std::path::{Path, PathBuf};

use crate::prelude::*;

const MODULES: [&str; 3] = ["drivers/net/veth", "net/sched/sch_ingress", "net/sched/cls_bpf"];
/// Set only inside the virtual machine.
const GUEST: &str = "BGP_INSPECT_GUEST";

fn copy_with_libraries(program: &Path, root: &Path, name: &str) {
    let copy =
        |from: &Path, to: PathBuf| fs::create_dir_all(to.parent().unwrap()).and_then(|()| fs::copy(from, to)).unwrap();
    copy(program, root.join("bin").join(name));
    for library in
        Outcome::of(Command::new("ldd").arg(program)).out.split_whitespace().filter(|word| word.starts_with('/'))
    {
        copy(library.as_ref(), root.join(&library[1..]));
    }
}

#[test]
fn linux_6_1_loads_the_programs_and_catches_a_leak_both_ways() {
    let Some(image) = fs::read_dir(unpacked().join("boot"))
        .into_iter()
        .flatten()
        .flatten()
        .find(|file| file.file_name().to_string_lossy().starts_with("vmlinuz-6.1."))
    else {
        assert!(std::env::var_os("CI").is_none(), "CI must boot Linux 6.1: run `cargo xtask setup --all`");
        return writeln!(std::io::stderr(), "SKIPPED, as no Linux 6.1 was unpacked").unwrap();
    };
    let (work, release) = (folder(), image.file_name().to_string_lossy().replace("vmlinuz-", ""));
    let root = work.path().join("root");
    for name in ["busybox", "ip", "tc"] {
        copy_with_libraries(&find_tool(name).unwrap(), &root, name);
    }
    copy_with_libraries(binary(), &root, "bgp-inspect");
    copy_with_libraries(&std::env::current_exe().unwrap(), &root, "tests");
    for module in MODULES {
        let path = unpacked().join(format!("lib/modules/{release}/kernel/{module}.ko"));
        let source = if path.exists() { path } else { path.with_extension("ko.xz") };
        let file =
            fs::File::create(root.join(source.with_extension("").with_extension("ko").file_name().unwrap())).unwrap();
        run(tool("xz").args(["--decompress", "--stdout", "--force"]).arg(source).stdout(file));
    }
    let init = format!(
        "#!/bin/busybox sh\nbusybox mkdir -p /proc /dev /tmp /sys\nbusybox mount -t proc proc /proc\nbusybox mount -t sysfs sys /sys\n\
         busybox mount -t devtmpfs dev /dev\nfor module in /*.ko; do busybox insmod $module; done\nbusybox uname -r\n\
         PATH=/bin CI=1 {GUEST}=1 BGP_INSPECT=/bin/bgp-inspect busybox timeout 900 tests --ignored --exact old_kernel::inside\nbusybox poweroff -f\n"
    );
    fs::write(root.join("init"), init).unwrap();
    run(Command::new("sh")
        .current_dir(&root)
        .args(["-c", "chmod +x init && find . | cpio --quiet -o -H newc > ../initrd"]));

    let mut qemu = tool("qemu-system-x86_64");
    qemu.args("-accel tcg -cpu max -m 1024 -nic none -nographic -no-reboot".split(' '));
    // An unpacked QEMU has to be told where its firmware and modules are.
    for firmware in ["usr/share/qemu", "usr/share/seabios"] {
        qemu.arg("-L").arg(unpacked().join(firmware));
    }
    qemu.env("QEMU_MODULE_DIR", library_folders(&unpacked())[0].join("qemu"));
    qemu.arg("-kernel")
        .arg(image.path())
        .arg("-initrd")
        .arg(work.path().join("initrd"))
        .args(["-append", "console=ttyS0 quiet panic=-1"]);
    let console = String::from_utf8_lossy(&qemu.stdin(Stdio::null()).output().unwrap().stdout).into_owned();
    assert!(
        console.contains(&release) && console.contains(" 1 passed; 0 failed"),
        "{}",
        console.replace("test result", "guest result")
    );
}

/// Steps the system's clock, which only a virtual machine may do.
fn a_clock_step_changes_only_the_times_shown() {
    let pair = Pair::create();
    let (sensor, session) = (Sensor::start(&pair.near, "-i eth0 --hook tc", CONFEDERATION), pair.session(OUTWARD));
    for (round, year) in ["2040", "2001"].into_iter().enumerate() {
        run(tool("busybox").args(["date", "-s", &format!("{year}-06-01 00:00:00")]));
        leak(&session);
        let finding = wait_for("the finding", || sensor.findings().get(round).cloned());
        assert!(finding["time"].as_str().unwrap().starts_with(year) && finding["kind_source"] == "open", "{finding}");
        assert_eq!((&sensor.alert(LEAK).unwrap()["findings"], &sensor.stats()["gaps"]), (&json!(round + 1), &json!(0)));
    }
}

#[test]
#[ignore = "runs inside the virtual machine"]
fn inside() {
    assert!(std::env::var_os(GUEST).is_some(), "this test steps the clock, so it runs only inside the virtual machine");
    crate::wire::exact_counts_both_ways("xdp", 1000);
    crate::faults::killed_and_restarted("tc", 2);
    crate::faults::other_programs_keep_working();
    crate::scanner::agreement_in_the_kernel(9);
    crate::scanner::hostile_frames_pass_unchanged(300);
    a_clock_step_changes_only_the_times_shown();

    let host = Namespace::create();
    host.run("tc", "qdisc add dev lo ingress");
    Outcome::of(host.command(Command::new(binary())).args("run -i lo --socket /tmp/s".split(' '))).fails_with("clsact");
}
