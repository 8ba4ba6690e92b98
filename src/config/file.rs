//! The configuration file as text: decoding, `${NAME}`, and errors that name a line.

use std::fmt;
use std::io::Read;
use std::ops::Range;
use std::path::{Path, PathBuf};

use openssl::pkey::{PKey, Private};
use openssl::x509::X509;
use toml::Spanned;
use toml::de::{DeTable, DeValue, Deserializer};

use super::Config;
use crate::base::text;

const FILE_BYTES_MAX: u64 = 16 * 1024 * 1024;

/// It may quote a value, but never a line of the file or a secret.
#[derive(Debug, thiserror::Error)]
#[error("{}{}: {cause}", .file.display(), .line.map(|line| format!(":{line}")).unwrap_or_default())]
pub struct ConfigError {
    file: PathBuf,
    line: Option<usize>,
    cause: String,
}

pub struct ConfigFile {
    path: PathBuf,
    text: String,
}

impl ConfigFile {
    pub fn read(path: &Path) -> Result<Self, ConfigError> {
        let error = |line, cause| ConfigError { file: path.to_owned(), line, cause };
        let mut bytes = Vec::new();
        std::fs::File::open(path)
            .and_then(|file| file.take(FILE_BYTES_MAX + 1).read_to_end(&mut bytes))
            .map_err(|cause| error(None, format!("cannot read the file: {cause}")))?;
        if bytes.len() as u64 > FILE_BYTES_MAX {
            return Err(error(None, "the file is larger than 16 MiB".into()));
        }
        let text = text::decode(&bytes).map_err(|bad| error(Some(bad.line), bad.to_string()))?;
        Ok(Self { path: path.to_owned(), text })
    }

    pub fn parse(&self) -> Result<Config, ConfigError> {
        self.deserialize(self.table()?)
    }

    /// One top-level table. Variables that only other parts use need not be set.
    pub fn section<T: serde::de::DeserializeOwned>(&self, name: &str) -> Result<T, ConfigError> {
        let mut table = self.table()?;
        *table.get_mut() = table.get_mut().remove_entry(name).into_iter().collect();
        let mut sections: std::collections::HashMap<String, T> = self.deserialize(table)?;
        sections.remove(name).ok_or_else(|| self.error(0..0, format!("missing table `[{name}]`")))
    }

    /// A relative path starts at the file's folder.
    pub fn resolve(&self, path: &Path) -> PathBuf {
        self.path.parent().unwrap_or(Path::new("")).join(path)
    }

    /// Reads the file that a setting names.
    pub fn file(&self, setting: &Spanned<PathBuf>) -> Result<Vec<u8>, ConfigError> {
        let path = self.resolve(setting.get_ref());
        std::fs::read(&path).map_err(|error| {
            self.error(setting.span(), format!("cannot read {}: {error}", path.display()))
        })
    }

    /// The PEM certificates in the file that a setting names; at least one.
    pub fn certificates(&self, setting: &Spanned<PathBuf>) -> Result<Vec<X509>, ConfigError> {
        let found =
            X509::stack_from_pem(&self.file(setting)?).ok().filter(|found| !found.is_empty());
        found.ok_or_else(|| {
            self.error(
                setting.span(),
                format!("{} holds no PEM certificate", setting.get_ref().display()),
            )
        })
    }

    /// A certificate, its issuers, and the private key that goes with it.
    pub fn identity(
        &self,
        cert: &Spanned<PathBuf>,
        key: &Spanned<PathBuf>,
    ) -> Result<(Vec<X509>, PKey<Private>), ConfigError> {
        let chain = self.certificates(cert)?;
        // An empty passphrase, or OpenSSL would prompt on the terminal for one.
        let private = PKey::private_key_from_pem_passphrase(&self.file(key)?, b"")
            .map_err(|_| self.error(key.span(), "the file holds no unencrypted PEM private key"))?;
        match chain.first().map(|leaf| leaf.public_key()) {
            Some(Ok(public)) if public.public_eq(&private) => Ok((chain, private)),
            _ => Err(self.error(
                key.span(),
                "the certificate and key cannot be used together: the key is another certificate's",
            )),
        }
    }

    pub fn error(&self, span: Range<usize>, cause: impl fmt::Display) -> ConfigError {
        let line = Some(text::line_at(&self.text, span.start));
        ConfigError { file: self.path.clone(), line, cause: cause.to_string() }
    }

    fn table(&self) -> Result<Spanned<DeTable<'_>>, ConfigError> {
        DeTable::parse(&self.text)
            .map_err(|error| self.error(error.span().unwrap_or_default(), error.message()))
    }

    fn deserialize<T: serde::de::DeserializeOwned>(
        &self,
        mut table: Spanned<DeTable<'_>>,
    ) -> Result<T, ConfigError> {
        table.get_mut().iter_mut().try_for_each(|(_, value)| self.prepare(value))?;
        serde_path_to_error::deserialize(Deserializer::from(table)).map_err(|error| {
            let path = error.path().to_string().replace(".$__serde_spanned_private_value", "");
            let place = if path == "." { String::new() } else { format!("{path}: ") };
            self.error(
                error.inner().span().unwrap_or_default(),
                place + &without_value(error.inner().message()),
            )
        })
    }

    /// Fills in `${NAME}`, and keeps decimals as they were written: a price must never be a float.
    fn prepare(&self, value: &mut Spanned<DeValue<'_>>) -> Result<(), ConfigError> {
        let span = value.span();
        let text = match value.get_mut() {
            DeValue::String(text) => {
                expand(text, |name| self.variable(name)).map_err(|cause| self.error(span, cause))?
            }
            DeValue::Float(decimal) => decimal.as_str().replace('_', ""),
            DeValue::Array(items) => {
                return items.iter_mut().try_for_each(|item| self.prepare(item));
            }
            DeValue::Table(table) => {
                return table.iter_mut().try_for_each(|(_, item)| self.prepare(item));
            }
            _ => return Ok(()),
        };
        *value.get_mut() = DeValue::String(text.into());
        Ok(())
    }

    /// From the environment, or else from the `NAME=value` lines of the `.env` file beside this one.
    fn variable(&self, name: &str) -> Result<String, String> {
        std::env::var(name).or_else(|_| {
            let path = self.path.with_extension("env");
            let unset = |why| format!("the environment variable {name} is not set{why}");
            let bytes = std::fs::read(&path).map_err(|error| match error.kind() {
                std::io::ErrorKind::NotFound => unset(String::new()),
                _ => unset(format!(", and {} cannot be read: {error}", path.display())),
            })?;
            let lines =
                text::decode(&bytes).map_err(|error| format!("{}: {error}", path.display()))?;
            let mut pairs = lines
                .lines()
                .rev()
                .filter_map(|line| line.trim_start_matches("export ").split_once('='));
            let value = pairs.find(|(key, _)| key.trim() == name).map(|(_, value)| value.trim());
            let value = value.ok_or_else(|| unset(format!(", nor is it in {}", path.display())))?;
            let unquoted = ['"', '\'']
                .iter()
                .find_map(|&quote| value.strip_prefix(quote)?.strip_suffix(quote));
            Ok(unquoted.unwrap_or(value).to_owned())
        })
    }
}

/// serde quotes a string that is in the wrong place, and it may be a secret.
fn without_value(message: &str) -> String {
    match message
        .strip_prefix("invalid type: string ")
        .and_then(|rest| rest.rsplit_once(", expected "))
    {
        Some((_, expected)) => format!("expected {expected}, not text"),
        None => message.to_owned(),
    }
}

/// `$${` stands for a literal `${`.
fn expand(text: &str, variable: impl Fn(&str) -> Result<String, String>) -> Result<String, String> {
    let (mut expanded, mut rest) = (String::new(), text);
    while let Some((before, after)) = rest.split_once("${") {
        expanded.push_str(before);
        if before.ends_with('$') {
            expanded.push('{');
            rest = after;
            continue;
        }
        let is_name = |name: &str| name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
        let reference = after.split_once('}').filter(|(name, _)| !name.is_empty() && is_name(name));
        let (name, after) =
            reference.ok_or("`${` must be followed by a variable's name and `}`")?;
        expanded += &variable(name)?;
        rest = after;
    }
    Ok(expanded + rest)
}
