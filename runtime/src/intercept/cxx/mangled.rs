//! Takes apart the names of the members of namespace `std`. See "External Names" in the Itanium C++ ABI.

/// Whose name it is.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub(super) enum Family {
    Gnu,
    Llvm,
}

/// A member function of a class, or a function of a namespace within `std`.
#[derive(Clone, Copy)]
pub(super) struct Member<'a> {
    pub family: Family,
    /// Without its template arguments. libstdc++'s copy-on-write strings are [`OLD_STRING`].
    pub class: &'a [u8],
    pub is_const: bool,
    /// An identifier, or the two letters of an operator, a constructor or a destructor.
    pub name: &'a [u8],
    /// All that follows the name.
    pub rest: &'a [u8],
    /// How the class is written among the parameters, if it is a string.
    own_type: &'static [u8],
}

pub(super) const OLD_STRING: &[u8] = b"Ss";

/// Splits off an identifier, which follows its length.
pub(super) fn identifier(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let (digits, rest) = text.split_at(text.iter().position(|it| !it.is_ascii_digit())?);
    rest.split_at_checked(str::from_utf8(digits).ok()?.parse().ok()?)
}

/// Skips the arguments of the templates that the libraries instantiate: a character, its traits and
/// perhaps its allocator, or `void`.
fn without_arguments(text: &[u8]) -> Option<&[u8]> {
    const TRAITS: [&[u8]; 4] = [
        b"St11char_traitsI?EE",
        b"St11char_traitsI?ESaI?EE",
        b"NS_11char_traitsI?EEE",
        b"NS_11char_traitsI?EENS_9allocatorI?EEE",
    ];
    match *text {
        [b'I', b'c' | b'v', b'E', ref rest @ ..] => Some(rest),
        [b'I', character @ (b'c' | b'w'), ref rest @ ..] => TRAITS.iter().find_map(|traits| {
            let (start, rest) = rest.split_at_checked(traits.len())?;
            let expected = traits
                .iter()
                .map(|&it| if it == b'?' { character } else { it });
            expected.eq(start.iter().copied()).then_some(rest)
        }),
        [b'I', ..] => None,
        _ => Some(text),
    }
}

impl<'a> Member<'a> {
    pub fn parse(symbol: &'a [u8]) -> Option<Self> {
        let text = symbol.strip_prefix(b"_ZN")?;
        let (qualifiers, text) = text.split_at(text.iter().position(|it| !b"KRO".contains(it))?);
        let (family, own_type, (class, text)): (_, &[u8], (&[u8], _)) = match text {
            [b'S', b'o', rest @ ..] => (Family::Gnu, b"", (b"basic_ostream", rest)),
            [b'S', b'i', rest @ ..] => (Family::Gnu, b"", (b"basic_istream", rest)),
            [b'S', b's', rest @ ..] => (Family::Gnu, b"Ss", (OLD_STRING, rest)),
            [b'S', b'b', rest @ ..] => (Family::Gnu, b"S2_", (OLD_STRING, rest)),
            [b'S', b't', b'3', b'_', b'_', b'1', rest @ ..] => {
                (Family::Llvm, b"S5_", identifier(rest)?)
            }
            [b'S', b't', rest @ ..] => {
                let rest = rest.strip_prefix(b"7__cxx11").unwrap_or(rest);
                (Family::Gnu, b"S4_", identifier(rest)?)
            }
            _ => return None,
        };
        let outer = Self {
            family,
            class,
            is_const: qualifiers.contains(&b'K'),
            name: b"",
            rest: without_arguments(text)?,
            own_type,
        };
        // A variable has no parameters, and a function has at least a `v`.
        outer.next_part().filter(|it| it.rest != b"E")
    }

    fn next_part(self) -> Option<Self> {
        let (name, rest) = identifier(self.rest).or_else(|| self.rest.split_at_checked(2))?;
        Some(Self { name, rest, ..self })
    }

    /// If `name` is that of a nested class, the member of that.
    pub fn inner(self) -> Option<Self> {
        let is_nested = match self.rest {
            // The type of a conversion follows its two letters.
            _ if self.name == b"cv" => false,
            [b'E' | b'I' | b'B', ..] => false,
            _ => true,
        };
        let class = self.name;
        is_nested.then(|| Self { class, ..self }.next_part())?
    }

    pub fn is_constructor(self) -> bool {
        matches!(self.name, [b'C', b'1' | b'2'])
    }

    pub fn is_destructor(self) -> bool {
        matches!(self.name, [b'D', b'0'..=b'2'])
    }

    /// The index of a parameter that refers to another string of the same class, and whether the
    /// function may change that. Only numbers ever come before one.
    pub fn other_string(self) -> Option<(usize, bool)> {
        let parameters = self.rest.strip_prefix(b"E")?;
        let index = parameters.iter().position(|it| !it.is_ascii_lowercase())?;
        let (rest, may_change) = match &parameters[index..] {
            [b'R', b'K', rest @ ..] => (rest, false),
            [b'R' | b'O', rest @ ..] => (rest, true),
            _ => return None,
        };
        rest.starts_with(self.own_type)
            .then_some((index, may_change))
    }
}
