//! One frame of a symbolised address.

/// A place in a function, with whatever is known of it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Frame {
    /// The function's demangled name.
    pub function: Option<String>,
    /// The name with return types, if the symbol has any. Those of C++ function templates do.
    pub signature: Option<String>,
    /// The source file.
    pub file: Option<String>,
    /// The line, from 1.
    pub line: Option<u32>,
    /// The column in bytes, from 1.
    pub column: Option<u32>,
    /// The line on which the function begins.
    pub function_line: Option<u32>,
    /// The function's name without its scope, with generic arguments that its symbol may lack.
    pub declared_name: Option<String>,
}
