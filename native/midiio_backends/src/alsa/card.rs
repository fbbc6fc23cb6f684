//! Reads the identity of a sound card from sysfs: its maker, product, serial number and USB socket.
//!
//! These facts become the `device` of a listed port. The calls may block.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use parking_lot::Mutex;

use crate::port_info::DeviceInfo;

/// How many folders are searched for the USB device, from the given one upwards.
const USB_SEARCH_DEPTH: usize = 3;

/// Describes the card with this number.
///
/// The result is cached, because reading a USB device's strings blocks while the device is being
/// plugged in or unplugged.
pub fn describe(card: i32) -> DeviceInfo {
    static CACHE: Mutex<BTreeMap<i32, (u64, DeviceInfo)>> = Mutex::new(BTreeMap::new());
    let path = format!("/sys/class/sound/card{card}");
    // The kernel makes a new folder whenever a card is plugged in, so a different inode means that
    // the cached entry is stale.
    let inode = fs::metadata(&path).ok().map(|folder| folder.ino());
    if let Some((cached_inode, device)) = CACHE.lock().get(&card)
        && inode.is_none_or(|inode| inode == *cached_inode)
    {
        return device.clone();
    }
    let device = match fs::canonicalize(path + "/device") {
        Ok(folder) => DeviceInfo::read(&folder),
        Err(_) => DeviceInfo::default(),
    };
    if let Some(inode) = inode {
        CACHE.lock().insert(card, (inode, device.clone()));
    }
    device
}

impl DeviceInfo {
    /// Reads the sysfs folder of a device, or of one of a USB device's interfaces.
    pub(crate) fn read(folder: &Path) -> Self {
        let usb = folder
            .ancestors()
            .take(USB_SEARCH_DEPTH)
            .find(|folder| folder.join("idVendor").exists());
        let text = |name| {
            let bytes = fs::read(usb?.join(name)).ok()?;
            Some(String::from_utf8_lossy(&bytes).trim().to_owned()).filter(|text| !text.is_empty())
        };
        let number = |name| u16::from_str_radix(&text(name)?, 16).ok();
        Self {
            manufacturer: text("manufacturer"),
            product: text("product"),
            serial: text("serial"),
            vendor_id: number("idVendor"),
            product_id: number("idProduct"),
            socket: usb.unwrap_or(folder).file_name().map(|name| name.to_string_lossy().into()),
        }
    }
}
