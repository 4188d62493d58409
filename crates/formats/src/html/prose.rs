//! The sentences of the text report, as HTML.

use maud::{Markup, html};

/// A sentence in which backquotes mark names.
pub fn prose(text: &str) -> Markup {
    html! {
        @for (index, part) in text.split('`').enumerate() {
            @if index % 2 == 0 { (part) } @else { code { (part) } }
        }
    }
}
