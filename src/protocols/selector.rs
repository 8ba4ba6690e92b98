//! Finding the values at chosen paths in JSON that arrives in arbitrary pieces.
//!
//! The scanner knows where it is in a document, so `"usage"` in generated text or in a tool's
//! arguments does not fool it. It keeps only the values that a path asks to have whole. Documents may
//! follow each other, as in JSON Lines, or be the elements of an array.

use smallvec::SmallVec;

/// A longer value is cut here, and then no longer parses.
pub const CAPTURE_BYTES_MAX: usize = 256 * 1024;
const HEAD_BYTES_MAX: usize = 48;
const ELEMENT: &str = "*";

/// What a path leads to.
pub trait SelectedField: Copy {
    /// Whether it needs the value's JSON. No other path may then lead into that value.
    fn captures(&self) -> bool;
}

/// A tree of paths such as `choices.*.delta|message.content`, where `*` is any element of an array
/// and `|` separates alternatives.
pub struct Selector<T> {
    children: Vec<(&'static str, Self)>,
    targets: Vec<T>,
    captures: bool,
}

pub enum Found<'a, T> {
    /// This many more bytes of a string. An escape counts as one, without its hexadecimal digits.
    Bytes(&'a [T], usize),
    /// The end of a string, with its first bytes and its length.
    String(&'a [T], &'a [u8], usize),
    Json(&'a [T], &'a [u8]),
    DocumentEnd,
}

impl<T: SelectedField> Selector<T> {
    pub fn new(paths: impl IntoIterator<Item = (&'static str, T)>) -> Self {
        let mut root = Self::empty();
        for (path, target) in paths {
            root.add(&path.split('.').collect::<Vec<_>>(), target);
        }
        root
    }

    fn empty() -> Self {
        Self { children: Vec::new(), targets: Vec::new(), captures: false }
    }

    fn add(&mut self, path: &[&'static str], target: T) {
        let Some((names, rest)) = path.split_first() else {
            self.captures |= target.captures();
            return self.targets.push(target);
        };
        for name in names.split('|') {
            if self.child(name.as_bytes()).is_none() {
                self.children.push((name, Self::empty()));
            }
            let matching = self.children.iter_mut().filter(|(it, _)| *it == name);
            matching.for_each(|(_, child)| child.add(rest, target));
        }
    }

    fn child(&self, name: &[u8]) -> Option<&Self> {
        self.children.iter().find(|(it, _)| it.as_bytes() == name).map(|(_, child)| child)
    }

    /// Whether some path leads into a value that another captures, and so could never match.
    #[cfg(test)]
    pub fn has_hidden_path(&self) -> bool {
        (self.captures && !self.children.is_empty())
            || self.children.iter().any(|(_, child)| child.has_hidden_path())
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Within {
    Structure,
    String,
    Escape,
}

pub struct JsonScanner<T: 'static> {
    root: &'static Selector<T>,
    within: Within,
    /// The open objects and arrays that some path leads into, and whether each is an array.
    open: SmallVec<[(&'static Selector<T>, bool); 8]>,
    /// How many more are open inside the last of those.
    skipped: usize,
    /// Where the next value stands, if on any path.
    next: Option<&'static Selector<T>>,
    expects_name: bool,
    head: [u8; HEAD_BYTES_MAX],
    string_bytes: usize,
    captured: Vec<u8>,
}

impl<T: SelectedField> JsonScanner<T> {
    pub fn new(root: &'static Selector<T>) -> Self {
        Self {
            root,
            within: Within::Structure,
            open: SmallVec::new(),
            skipped: 0,
            next: None,
            expects_name: false,
            head: [0; HEAD_BYTES_MAX],
            string_bytes: 0,
            captured: Vec::new(),
        }
    }

    /// Forgets a document that is still open.
    pub fn reset(&mut self) {
        (self.within, self.skipped, self.next) = (Within::Structure, 0, None);
        self.expects_name = false;
        self.open.clear();
        self.captured.clear();
    }

    pub fn feed(&mut self, mut bytes: &[u8], found: &mut impl FnMut(Found<'_, T>)) {
        while let Some(&byte) = bytes.first() {
            let was_capturing = self.is_capturing();
            let taken = match self.within {
                Within::String => self.string(bytes, found),
                Within::Escape => {
                    self.within = Within::String;
                    // No name or word of interest has an escape.
                    self.extend_string(b"\\", found);
                    1
                }
                Within::Structure if self.skipped > 0 => self.skip(bytes),
                Within::Structure if was_capturing && matches!(byte, b',' | b'}' | b']') => {
                    let targets = self.next.take().map_or(&[][..], |next| &next.targets);
                    found(Found::Json(targets, self.captured.trim_ascii()));
                    self.captured.clear();
                    continue;
                }
                Within::Structure => {
                    self.structure(byte, found);
                    1
                }
            };
            let (piece, rest) = bytes.split_at(taken);
            if was_capturing {
                let room = CAPTURE_BYTES_MAX - self.captured.len();
                self.captured.extend_from_slice(&piece[..piece.len().min(room)]);
            }
            bytes = rest;
        }
    }

    fn is_capturing(&self) -> bool {
        self.next.is_some_and(|next| next.captures)
    }

    fn structure(&mut self, byte: u8, found: &mut impl FnMut(Found<'_, T>)) {
        match byte {
            b'"' => (self.within, self.string_bytes) = (Within::String, 0),
            b'{' | b'[' => {
                let is_array = byte == b'[';
                let entered = match self.open.is_empty() {
                    true if is_array => return,
                    true => Some(self.root),
                    false => self.next.filter(|next| !next.captures && !next.children.is_empty()),
                };
                match entered {
                    Some(node) => {
                        self.open.push((node, is_array));
                        self.begin_member();
                    }
                    None => {
                        self.skipped = 1;
                        self.next.take_if(|next| !next.captures);
                    }
                }
            }
            b'}' | b']' => {
                (self.next, self.expects_name) = (None, false);
                if self.open.pop().is_some() && self.open.is_empty() {
                    found(Found::DocumentEnd);
                }
            }
            b',' => self.begin_member(),
            b':' if std::mem::take(&mut self.expects_name) => {
                let name =
                    self.head.get(..self.string_bytes).filter(|it| *it != ELEMENT.as_bytes());
                self.next = self.open.last().zip(name).and_then(|((node, _), it)| node.child(it));
            }
            _ => {}
        }
    }

    fn begin_member(&mut self) {
        (self.next, self.expects_name) = match self.open.last() {
            Some((node, true)) => (node.child(ELEMENT.as_bytes()), false),
            open => (None, open.is_some()),
        };
    }

    /// Passes over a part of a value that no path leads into, and returns how many bytes that took.
    fn skip(&mut self, bytes: &[u8]) -> usize {
        let Some(at) = bytes.iter().position(|it| matches!(it, b'"' | b'{' | b'[' | b'}' | b']'))
        else {
            return bytes.len();
        };
        match bytes[at] {
            b'"' => (self.within, self.string_bytes) = (Within::String, 0),
            b'{' | b'[' => self.skipped += 1,
            _ => self.skipped -= 1,
        }
        at + 1
    }

    /// Takes the rest of a string, or as much as has come, and returns how many bytes that took.
    fn string(&mut self, bytes: &[u8], found: &mut impl FnMut(Found<'_, T>)) -> usize {
        let end = memchr::memchr2(b'"', b'\\', bytes);
        self.extend_string(&bytes[..end.unwrap_or(bytes.len())], found);
        let Some(end) = end else { return bytes.len() };
        self.within = if bytes[end] == b'"' { Within::Structure } else { Within::Escape };
        if let Some(targets) = self.string_targets().filter(|_| self.within == Within::Structure) {
            let head = &self.head[..self.string_bytes.min(HEAD_BYTES_MAX)];
            found(Found::String(targets, head, self.string_bytes));
        }
        end + 1
    }

    fn extend_string(&mut self, text: &[u8], found: &mut impl FnMut(Found<'_, T>)) {
        let room = self.head.get_mut(self.string_bytes..).unwrap_or_default();
        let kept = room.len().min(text.len());
        room[..kept].copy_from_slice(&text[..kept]);
        self.string_bytes = self.string_bytes.saturating_add(text.len());
        if let Some(targets) = self.string_targets() {
            found(Found::Bytes(targets, text.len()));
        }
    }

    fn string_targets(&self) -> Option<&'static [T]> {
        self.next.filter(|next| !next.captures && !next.targets.is_empty()).map(|it| &*it.targets)
    }
}

#[cfg(test)]
mod fuzz {
    use once_cell::sync::Lazy;
    use proptest::prelude::*;
    use serde_json::Value;

    use super::*;

    /// A position in [`PATHS`].
    impl SelectedField for usize {
        fn captures(&self) -> bool {
            *self < 3
        }
    }

    const PATHS: [&str; 6] = ["usage", "a.usage", "a.*.usage", "a|b.text", "b.*", "a"];
    static SELECTOR: Lazy<Selector<usize>> =
        Lazy::new(|| Selector::new(PATHS.into_iter().zip(0..)));

    /// JSON made mostly of the names and characters that could mislead the scanner.
    fn treacherous_json() -> impl Strategy<Value = Value> {
        let name = || prop::sample::select(&["usage", "a", "a", "b", "text", "*", "a\"", "\\"][..]);
        let leaf = prop_oneof![
            (-9..1000i64).prop_map(Value::from),
            r#"["\\{}:,\[\]\nu]{0,60}"#.prop_map(Value::from),
            name().prop_map(Value::from),
            Just(Value::Null)
        ];
        let object = move |inner: BoxedStrategy<Value>| {
            prop::collection::vec((name(), inner), 0..5).prop_map(Value::from_iter)
        };
        let nested = move |inner: BoxedStrategy<Value>| {
            let array = prop::collection::vec(inner.clone(), 0..3).prop_map(Value::from);
            prop_oneof![2 => object(inner), 1 => array]
        };
        object(leaf.prop_recursive(5, 40, 4, nested).boxed())
    }

    fn select<'a>(value: &'a Value, path: &[&str]) -> Vec<&'a Value> {
        let children: Vec<_> = match (path.first(), value) {
            (None, _) => return vec![value],
            (Some(&"*"), Value::Array(elements)) => elements.iter().collect(),
            (Some(&names), Value::Object(members)) if names != "*" => {
                let named =
                    members.iter().filter(|(it, _)| names.split('|').any(|name| name == *it));
                named.map(|(_, child)| child).collect()
            }
            _ => Vec::new(),
        };
        children.into_iter().flat_map(|child| select(child, &path[1..])).collect()
    }

    proptest! {
        #![proptest_config(crate::base::fuzzing::seeded(1000))]

        #[test]
        fn the_scanner_finds_what_serde_json_finds_wherever_the_input_is_split(
            documents in prop::collection::vec(treacherous_json(), 1..3),
            layout in 0..3,
            piece in 1..60usize,
        ) {
            let text = match layout {
                0 => documents.iter().map(|document| format!("{document}\n")).collect(),
                1 => Value::from(documents.clone()).to_string(),
                _ => format!("{:#}", Value::from(documents.clone())),
            };
            let (mut values, mut bytes, mut ends) = (vec![Vec::<Value>::new(); PATHS.len()], 0, 0);
            let mut scanner = JsonScanner::new(&SELECTOR);
            for piece in text.as_bytes().chunks(piece) {
                scanner.feed(piece, &mut |found| match found {
                    Found::Json(at, json) => values[at[0]].push(serde_json::from_slice(json).unwrap()),
                    Found::Bytes(_, more) => bytes += more,
                    Found::String(at, _, length) => {
                        assert_eq!(std::mem::take(&mut bytes), length);
                        values[at[0]].push(length.into());
                    }
                    Found::DocumentEnd => ends += 1,
                });
            }
            prop_assert_eq!(ends, documents.len());
            for (position, path) in PATHS.into_iter().enumerate() {
                let path: Vec<_> = path.split('.').collect();
                let expected = documents.iter().flat_map(|it| select(it, &path)).filter_map(|value| {
                    if position.captures() { Some(value.clone()) } else { Some(value.as_str()?.len().into()) }
                });
                prop_assert_eq!(&values[position], &expected.collect::<Vec<_>>(), "{:?} in {}", path, text);
            }
        }
    }
}
