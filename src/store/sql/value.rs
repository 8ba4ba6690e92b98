//! What goes into a statement and comes out of it, whichever database runs it.

use std::borrow::Cow;

use serde::Serialize;
use serde::de::DeserializeOwned;
use smallvec::{SmallVec, smallvec};

use crate::store::{Result, StoreError};

#[derive(Clone, Debug)]
pub enum Value<'a> {
    Null,
    Int(i64),
    Text(Cow<'a, str>),
    Blob(Cow<'a, [u8]>),
}

pub type Values<'a> = SmallVec<[Value<'a>; 10]>;

/// A column that holds JSON.
pub struct Json<T>(pub T);

/// A column that holds the name of an enum's variant.
pub struct Word<T>(pub T);

pub trait Param {
    fn value(&self) -> Value<'_>;
}

pub trait Params {
    fn values(&self) -> Values<'_>;
}

pub trait Column: Sized {
    fn read(value: &Value<'_>) -> Option<Self>;
}

pub trait Columns: Sized {
    fn read_all(row: &Row<'_>) -> Result<Self>;
}

pub struct Row<'a>(pub &'a [Value<'a>]);

impl Row<'_> {
    pub fn get<T: Column>(&self, index: usize) -> Result<T> {
        let unreadable = || StoreError::Inconsistent(format!("column {index} cannot be read"));
        self.0.get(index).and_then(T::read).ok_or_else(unreadable)
    }

    pub fn tuple<T: Columns>(row: &Row<'_>) -> Result<T> {
        T::read_all(row)
    }
}

impl Value<'_> {
    pub fn into_owned(self) -> Value<'static> {
        match self {
            Self::Null => Value::Null,
            Self::Int(number) => Value::Int(number),
            Self::Text(text) => Value::Text(text.into_owned().into()),
            Self::Blob(bytes) => Value::Blob(bytes.into_owned().into()),
        }
    }
}

macro_rules! integers {
    ($($type:ty),*) => {$(
        impl Param for $type {
            fn value(&self) -> Value<'_> {
                Value::Int((*self).into())
            }
        }

        impl Column for $type {
            fn read(value: &Value<'_>) -> Option<Self> {
                if let Value::Int(number) = *value { Self::try_from(number).ok() } else { None }
            }
        }
    )*};
}

integers!(i64, u32, bool);

impl Param for Value<'_> {
    fn value(&self) -> Value<'_> {
        self.clone()
    }
}

impl Param for str {
    fn value(&self) -> Value<'_> {
        Value::Text(self.into())
    }
}

impl Param for String {
    fn value(&self) -> Value<'_> {
        self.as_str().value()
    }
}

impl Param for [u8] {
    fn value(&self) -> Value<'_> {
        Value::Blob(self.into())
    }
}

impl Param for Vec<u8> {
    fn value(&self) -> Value<'_> {
        self.as_slice().value()
    }
}

impl<T: Param + ?Sized> Param for &T {
    fn value(&self) -> Value<'_> {
        T::value(self)
    }
}

impl<T: Param> Param for Option<T> {
    fn value(&self) -> Value<'_> {
        self.as_ref().map_or(Value::Null, T::value)
    }
}

impl<T: Serialize> Param for Json<T> {
    fn value(&self) -> Value<'_> {
        serde_json::to_string(&self.0).map_or(Value::Null, |text| Value::Text(text.into()))
    }
}

impl<T: Serialize> Param for Word<T> {
    fn value(&self) -> Value<'_> {
        match serde_json::to_value(&self.0) {
            Ok(serde_json::Value::String(name)) => Value::Text(name.into()),
            _ => Value::Null,
        }
    }
}

impl<T: DeserializeOwned> Column for Word<T> {
    fn read(value: &Value<'_>) -> Option<Self> {
        serde_json::from_value(String::read(value)?.into()).ok().map(Self)
    }
}

impl Column for String {
    fn read(value: &Value<'_>) -> Option<Self> {
        if let Value::Text(text) = value { Some(text.as_ref().into()) } else { None }
    }
}

impl Column for Vec<u8> {
    fn read(value: &Value<'_>) -> Option<Self> {
        if let Value::Blob(bytes) = value { Some(bytes.to_vec()) } else { None }
    }
}

impl<const N: usize> Column for [u8; N] {
    fn read(value: &Value<'_>) -> Option<Self> {
        if let Value::Blob(bytes) = value { bytes.as_ref().try_into().ok() } else { None }
    }
}

impl<T: Column> Column for Option<T> {
    fn read(value: &Value<'_>) -> Option<Self> {
        if let Value::Null = value { Some(None) } else { T::read(value).map(Some) }
    }
}

impl<T: DeserializeOwned> Column for Json<T> {
    fn read(value: &Value<'_>) -> Option<Self> {
        if let Value::Text(text) = value { serde_json::from_str(text).ok().map(Self) } else { None }
    }
}

impl Params for () {
    fn values(&self) -> Values<'_> {
        Values::new()
    }
}

impl<T: Param, const N: usize> Params for [T; N] {
    fn values(&self) -> Values<'_> {
        self.iter().map(T::value).collect()
    }
}

macro_rules! tuples {
    ($(($($type:ident $index:tt),*))*) => {$(
        impl<$($type: Param),*> Params for ($($type,)*) {
            fn values(&self) -> Values<'_> {
                smallvec![$(self.$index.value()),*]
            }
        }

        impl<$($type: Column),*> Columns for ($($type,)*) {
            fn read_all(row: &Row<'_>) -> Result<Self> {
                Ok(($(row.get($index)?,)*))
            }
        }
    )*};
}

tuples! {
    (A 0, B 1)
    (A 0, B 1, C 2)
    (A 0, B 1, C 2, D 3)
    (A 0, B 1, C 2, D 3, E 4)
    (A 0, B 1, C 2, D 3, E 4, F 5)
    (A 0, B 1, C 2, D 3, E 4, F 5, G 6)
    (A 0, B 1, C 2, D 3, E 4, F 5, G 6, H 7)
    (A 0, B 1, C 2, D 3, E 4, F 5, G 6, H 7, I 8)
}
