//! The parameters' values, once repeats and other spellings are settled.

use std::collections::HashMap;

use super::names;
use super::syntax::Pair;

/// Errors quote the values of these, ours or the server's.
const QUOTED: &str = "currentSchema dbname passfile schema search_path sslcert sslcrl sslcrldir
    sslkey sslrootcert user";

/// The last value of each parameter that is honoured.
pub struct Parameters(HashMap<String, Vec<u8>>);

impl Parameters {
    pub fn new(pairs: Vec<Pair>) -> Result<Self, String> {
        let mut parameters = Self(HashMap::new());
        for pair in pairs {
            parameters.add(pair)?;
        }
        for name in QUOTED.split_whitespace() {
            // `user= password=x` makes the password a part of the user's name.
            if parameters.text(name).is_some_and(|value| value.contains("password=")) {
                return Err(format!("`{name}` runs on into the password; is its value missing?"));
            }
        }
        Ok(parameters)
    }

    fn add(&mut self, Pair { name, value, may_be_secret }: Pair) -> Result<(), String> {
        if let Some(remedy) = names::remedy(&name) {
            return match value.is_empty() {
                true => Ok(()),
                false => Err(format!("`{name}` is not supported; {remedy}")),
            };
        }
        if name == "ssl" || name == "requiressl" {
            return self.add_tls_switch(&name, &value);
        }
        if names::is_ignored(&name) {
            return Ok(());
        }
        // An unknown name may be a misspelt `sslmode`.
        if !names::is_known(&name) {
            return Err(match names::is_word(&name) && !may_be_secret {
                true => format!("unknown option `{name}`; remove it"),
                false => {
                    "unknown option; remove it, or quote or percent-encode the password".into()
                }
            });
        }
        if value.contains(&0) {
            return Err(format!("`{name}` cannot hold a zero byte"));
        }
        // A variable that is empty by mistake must not turn TLS off.
        if name == "sslmode" && value.is_empty() {
            return Err("`sslmode` is empty".into());
        }
        self.0.insert(name, value);
        Ok(())
    }

    /// The older spellings of `sslmode=require`. Neither turns off TLS that `sslmode` asks for.
    fn add_tls_switch(&mut self, name: &str, value: &[u8]) -> Result<(), String> {
        match value {
            b"true" | b"1" | b"on" | b"require" | b"verify-full" => {
                if self.bytes("sslmode") != Some(b"verify-ca") || value == b"verify-full" {
                    self.0.insert("sslmode".into(), "require".into());
                }
                Ok(())
            }
            b"false" | b"0" | b"off" | b"disable" => Ok(()),
            _ => Err(format!("`{name}` is true or false; use `sslmode` for more")),
        }
    }

    /// As in libpq, an empty value stands for the default.
    pub fn bytes(&self, name: &str) -> Option<&[u8]> {
        self.0.get(name).map(Vec::as_slice).filter(|value| !value.is_empty())
    }

    pub fn text(&self, name: &str) -> Option<String> {
        self.bytes(name).map(|value| String::from_utf8_lossy(value).into_owned())
    }

    pub fn has(&self, name: &str) -> bool {
        self.bytes(name).is_some()
    }

    pub fn is(&self, name: &str, value: &str) -> bool {
        self.bytes(name) == Some(value.as_bytes())
    }

    /// The entries between commas, of which some may be empty.
    pub fn list(&self, name: &str) -> Vec<&[u8]> {
        match self.bytes(name) {
            Some(value) => value.split(|&byte| byte == b',').collect(),
            None => Vec::new(),
        }
    }

    /// What the value means, if it is set. The error never quotes it.
    pub fn choice<T: Copy>(&self, name: &str, choices: &[(&str, T)]) -> Result<Option<T>, String> {
        if !self.has(name) {
            return Ok(None);
        }
        if let Some((_, meaning)) = choices.iter().find(|(word, _)| self.is(name, word)) {
            return Ok(Some(*meaning));
        }
        let words: Vec<_> = choices.iter().map(|(word, _)| *word).collect();
        Err(format!("`{name}` is one of {}", words.join(", ")))
    }
}
