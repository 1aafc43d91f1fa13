//! This machine's serial ports: their stable names, and why one cannot be opened.

use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use super::FrontEnd;
use super::port_holders::{self, PortHolder};
use crate::document::one_line;
use crate::line::Port;

#[derive(Debug, PartialEq, Eq, serde::Serialize)]
pub struct SerialPort {
    /// The name to put in a config.
    pub port: PathBuf,
    /// The kernel's name for it, which can change when it is plugged in again.
    pub device: PathBuf,
}

fn entries(folder: &Path) -> Vec<PathBuf> {
    let mut entries: Vec<_> = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path()).collect();
    entries.sort_unstable();
    entries
}

/// The ports under `root`, which is `/` outside tests.
pub fn list(root: &Path) -> Vec<SerialPort> {
    let is_hardware = |tty: &PathBuf| {
        // The kernel lists UARTs that are not fitted, as type 0.
        tty.join("device").exists() && !fs::read_to_string(tty.join("type")).is_ok_and(|kind| kind.trim() == "0")
    };
    let ttys = entries(&root.join("sys/class/tty")).into_iter().filter(is_hardware);
    let kernel_names = ttys.filter_map(|tty| Some(root.join("dev").join(tty.file_name()?)));
    let stable_names = ["by-id", "by-path"].into_iter().flat_map(|kind| entries(&root.join("dev/serial").join(kind)));
    let mut ports: Vec<SerialPort> = Vec::new();
    for port in stable_names.chain(kernel_names) {
        if let Some(device) = port.canonicalize().ok().filter(|device| ports.iter().all(|p| p.device != *device)) {
            ports.push(SerialPort { port, device });
        }
    }
    ports
}

/// The name by which a config, wherever it is saved, finds this port after replugging too.
pub fn lasting_name(port: &Port, root: &Path) -> Port {
    let Port::Serial(path) = port else { return port.clone() };
    let path = std::path::absolute(path).unwrap_or_else(|_| path.clone());
    // A link is a name that the user chose.
    let stable = list(root).into_iter().find(|known| known.device == path).map(|known| known.port);
    Port::Serial(stable.unwrap_or(path))
}

/// `cause` is the link's own account, to which this adds what the system knows.
pub fn unusable(port: &Port, cause: &str, front_end: FrontEnd) -> String {
    let detail = if let Port::Serial(path) = port { detail(path, cause, front_end) } else { None };
    format!("cannot use {port}: {cause}{}", detail.map(|text| format!("\n{text}")).unwrap_or_default())
}

fn detail(path: &Path, cause: &str, front_end: FrontEnd) -> Option<String> {
    let Ok(device) = path.canonicalize() else {
        return Some(match front_end {
            FrontEnd::CommandLine => "`meterbridge scan` without a port lists the ports that are there.".into(),
            FrontEnd::Page => "There is no such port. Plug the adapter in, and choose it from the list.".into(),
        });
    };
    if !fs::metadata(&device).ok()?.file_type().is_char_device() {
        return Some("This is a file or a folder, and not a serial port.".into());
    }
    if rustix::fs::access(&device, rustix::fs::Access::READ_OK | rustix::fs::Access::WRITE_OK).is_err() {
        let group = group_name(fs::metadata(&device).ok()?.gid()).filter(|group| group != "root")?;
        return Some(format!(
            "It belongs to the group {group}: run `sudo usermod -aG {group} $USER`, and log in again."
        ));
    }
    let advice: Vec<String> = port_holders::of(&device).iter().map(PortHolder::advice).collect();
    if advice.is_empty() && is_busy(cause) {
        return Some(format!(
            "A process of another user has it open; `sudo fuser -v {}` shows which. If that is the meterbridge \
             service, `sudo systemctl stop meterbridge` frees it.",
            device.display()
        ));
    }
    (!advice.is_empty()).then(|| advice.join("\n"))
}

fn is_busy(cause: &str) -> bool {
    cause.contains("has the port open")
}

/// True if a bridge has the port open, or a process that this user cannot see.
pub fn may_be_held_by_a_bridge(port: &Port, cause: &str) -> bool {
    let Port::Serial(path) = port else { return false };
    let holders = path.canonicalize().map(|device| port_holders::of(&device)).unwrap_or_default();
    is_busy(cause) && (holders.is_empty() || holders.iter().any(|holder| holder.is_bridge))
}

fn group_name(id: u32) -> Option<String> {
    let groups = fs::read_to_string("/etc/group").ok()?;
    let line = groups.lines().find(|line| line.split(':').nth(2) == Some(&id.to_string()))?;
    line.split(':').next().map(one_line)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_port_is_listed_once_by_its_most_stable_name() {
        let folder = tempfile::tempdir().unwrap();
        let root = folder.path().canonicalize().unwrap();
        for (name, is_hardware, kind) in [
            ("ttyUSB0", true, None),
            ("ttyUSB1", true, None),
            ("ttyAMA0", true, Some("32\n")),
            ("ttyS3", true, Some("0\n")),
            ("tty1", false, None),
        ] {
            let class = root.join("sys/class/tty").join(name);
            fs::create_dir_all(class.join(if is_hardware { "device" } else { "power" })).unwrap();
            kind.inspect(|kind| fs::write(class.join("type"), kind).unwrap());
            fs::create_dir_all(root.join("dev")).unwrap();
            fs::write(root.join("dev").join(name), "").unwrap();
        }
        for (link, device) in
            [("by-id/usb-FTDI", "ttyUSB1"), ("by-path/usb-0:1", "ttyUSB0"), ("by-path/usb-0:2", "ttyUSB1")]
        {
            let link = root.join("dev/serial").join(link);
            fs::create_dir_all(link.parent().unwrap()).unwrap();
            std::os::unix::fs::symlink(format!("../../{device}"), link).unwrap();
        }
        let names: Vec<_> = list(&root).into_iter().map(|known| known.port).collect();
        let expected = ["dev/serial/by-id/usb-FTDI", "dev/serial/by-path/usb-0:1", "dev/ttyAMA0"].map(|n| root.join(n));
        assert_eq!(names, expected);
        assert_eq!(lasting_name(&Port::Serial(root.join("dev/ttyUSB1")), &root), Port::Serial(expected[0].clone()));
    }
}
