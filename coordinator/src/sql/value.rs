//! Rust values as runs of columns.

use super::SqlError;

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Value {
    Null,
    Integer(i64),
    Text(String),
    Bytes(Vec<u8>),
}

/// The values of a result, to be taken from left to right.
pub(crate) struct Row(std::vec::IntoIter<Value>);

impl Row {
    pub(super) fn new(values: Vec<Value>) -> Self {
        Self(values.into_iter())
    }

    pub(crate) fn take<T: Columns>(&mut self) -> Result<T, SqlError> {
        T::decode(self)
    }

    fn value(&mut self) -> Result<Value, SqlError> {
        self.0.next().ok_or_else(|| SqlError::Unexpected("a column is missing".into()))
    }
}

/// A value that stands in `WIDTH` neighbouring columns or parameters.
pub(crate) trait Columns: Sized {
    const WIDTH: usize;
    fn encode(self, out: &mut Vec<Value>);
    fn decode(row: &mut Row) -> Result<Self, SqlError>;
}

macro_rules! primitive {
    ($($type:ty: $variant:ident),+) => {$(
        impl Columns for $type {
            const WIDTH: usize = 1;

            fn encode(self, out: &mut Vec<Value>) {
                out.push(Value::$variant(self));
            }

            fn decode(row: &mut Row) -> Result<Self, SqlError> {
                match row.value()? {
                    Value::$variant(value) => Ok(value),
                    other => Err(SqlError::Unexpected(format!("{other:?} for a {}", stringify!($type)))),
                }
            }
        }
    )+};
}

primitive!(i64: Integer, String: Text, Vec<u8>: Bytes);

/// Stores a type as a BIGINT, by two conversions. The second returns an `Option`.
macro_rules! as_integer {
    ($($type:ty),+ => $to:expr, $from:expr) => {$(
        impl $crate::sql::Columns for $type {
            const WIDTH: usize = 1;

            fn encode(self, out: &mut Vec<$crate::sql::Value>) {
                let convert: fn(Self) -> i64 = $to;
                convert(self).encode(out);
            }

            fn decode(row: &mut $crate::sql::Row) -> Result<Self, $crate::sql::SqlError> {
                let (number, convert): (i64, fn(i64) -> Option<Self>) = (row.take()?, $from);
                let unexpected = || format!("{number} for a {}", stringify!($type));
                convert(number).ok_or_else(|| $crate::sql::SqlError::Unexpected(unexpected()))
            }
        }
    )+};
}

/// Stores a type as the TEXT that it displays as and parses from.
macro_rules! as_text {
    ($($type:ty),+ $(,)?) => {$(
        impl $crate::sql::Columns for $type {
            const WIDTH: usize = 1;

            fn encode(self, out: &mut Vec<$crate::sql::Value>) {
                self.to_string().encode(out);
            }

            fn decode(row: &mut $crate::sql::Row) -> Result<Self, $crate::sql::SqlError> {
                let parsed = row.take::<String>()?.parse::<Self>();
                parsed.map_err(|error| $crate::sql::SqlError::Unexpected(error.to_string()))
            }
        }
    )+};
}

/// Stores a struct as its fields, in the order given.
macro_rules! fields {
    ($type:ty { $($field:ident: $field_type:ty),+ $(,)? }) => {
        impl $crate::sql::Columns for $type {
            const WIDTH: usize = 0 $(+ <$field_type as $crate::sql::Columns>::WIDTH)+;

            fn encode(self, out: &mut Vec<$crate::sql::Value>) {
                $($crate::sql::Columns::encode(self.$field, out);)+
            }

            fn decode(row: &mut $crate::sql::Row) -> Result<Self, $crate::sql::SqlError> {
                Ok(Self { $($field: row.take()?),+ })
            }
        }
    };
    ($(#[$meta:meta])* $vis:vis struct $type:ident {
        $($(#[$field_meta:meta])* $field_vis:vis $field:ident: $field_type:ty),+ $(,)?
    }) => {
        $(#[$meta])* $vis struct $type { $($(#[$field_meta])* $field_vis $field: $field_type),+ }
        $crate::sql::fields!($type { $($field: $field_type),+ });
    };
}

pub(crate) use {as_integer, as_text, fields};

as_integer!(u16, u32 => i64::from, |number| number.try_into().ok());
as_integer!(u64, usize => |number| number.try_into().unwrap_or(i64::MAX), |number| number.try_into().ok());
as_integer!(bool => i64::from, |number| Some(number != 0));

/// Absent if its first column is null.
impl<T: Columns> Columns for Option<T> {
    const WIDTH: usize = T::WIDTH;

    fn encode(self, out: &mut Vec<Value>) {
        match self {
            Some(value) => value.encode(out),
            None => out.extend(std::iter::repeat_n(Value::Null, T::WIDTH)),
        }
    }

    fn decode(row: &mut Row) -> Result<Self, SqlError> {
        if row.0.as_slice().first() != Some(&Value::Null) {
            return row.take().map(Some);
        }
        row.0.nth(T::WIDTH - 1);
        Ok(None)
    }
}

impl Columns for () {
    const WIDTH: usize = 0;

    fn encode(self, _: &mut Vec<Value>) {}

    fn decode(_: &mut Row) -> Result<Self, SqlError> {
        Ok(())
    }
}

macro_rules! tuples {
    ($(($($type:ident $index:tt),+))+) => {$(
        impl<$($type: Columns),+> Columns for ($($type,)+) {
            const WIDTH: usize = 0 $(+ $type::WIDTH)+;

            fn encode(self, out: &mut Vec<Value>) {
                $(self.$index.encode(out);)+
            }

            fn decode(row: &mut Row) -> Result<Self, SqlError> {
                Ok(($(row.take::<$type>()?,)+))
            }
        }
    )+};
}

tuples! {
    (A 0, B 1)
    (A 0, B 1, C 2)
    (A 0, B 1, C 2, D 3)
    (A 0, B 1, C 2, D 3, E 4)
    (A 0, B 1, C 2, D 3, E 4, F 5)
    (A 0, B 1, C 2, D 3, E 4, F 5, G 6)
}
