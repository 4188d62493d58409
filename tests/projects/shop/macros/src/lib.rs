//! The compiler could not load this if it were instrumented.

use proc_macro::TokenStream;

#[proc_macro]
pub fn price(_: TokenStream) -> TokenStream {
    "3".parse().unwrap()
}

#[test]
fn runs_unchecked() {
    assert!(!proc_macro::is_available());
}
