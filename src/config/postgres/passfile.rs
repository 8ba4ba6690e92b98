//! `passfile`: lines of `host:port:database:user:password`, where `*` matches anything.

use std::os::unix::ffi::OsStrExt;

use tokio_postgres::config::{Config, Host};

use super::servers::DEFAULT_SOCKET_FOLDER;

/// The password on the first line that matches a server.
pub fn find(file: &[u8], server: &Config) -> Option<Vec<u8>> {
    let host = match server.get_hosts().first()? {
        Host::Tcp(name) => name.as_bytes(),
        Host::Unix(folder) if folder.as_os_str() == DEFAULT_SOCKET_FOLDER => b"localhost",
        Host::Unix(folder) => folder.as_os_str().as_bytes(),
    };
    let port = server.get_ports().first()?.to_string();
    let user = server.get_user().unwrap_or_default();
    let database = server.get_dbname().unwrap_or(user);
    let wanted = [host, port.as_bytes(), database.as_bytes(), user.as_bytes()];

    for line in file.split(|&byte| byte == b'\n') {
        let fields = fields(line.strip_suffix(b"\r").unwrap_or(line));
        let Some(password) = fields.get(wanted.len()) else { continue };
        if fields.iter().zip(wanted).all(|(field, wanted)| field == b"*" || field == wanted) {
            return Some(password.clone());
        }
    }
    None
}

fn fields(line: &[u8]) -> Vec<Vec<u8>> {
    let (mut fields, mut field, mut bytes) = (Vec::new(), Vec::new(), line.iter().copied());
    while let Some(byte) = bytes.next() {
        match byte {
            b'\\' => field.push(bytes.next().unwrap_or(byte)),
            b':' => fields.push(std::mem::take(&mut field)),
            _ => field.push(byte),
        }
    }
    fields.push(field);
    fields
}
