//! The containers that have no lock. Their code is not instrumented, so a call counts as a read or a write
//! of one field: the length, where that is public.

use std::ffi::{c_char, c_uint};

use super::{Flag, GLIB, Word, Wrapped};

/// Where the field lies: in a `GHashTable` or a `GTree`; a `GArray`, `GPtrArray`, `GByteArray` or
/// `GString`; and a `GQueue`.
const OPAQUE: usize = 0;
const ARRAY: usize = 8;
const QUEUE: usize = 16;

impl Wrapped {
    /// GLib refuses a null container with a message.
    fn touches(self, container: usize, offset: usize, is_changed: bool) {
        let field = (container + offset) as *const c_uint;
        match (container, is_changed) {
            (0, _) => {}
            (_, true) => self.writes(field, size_of::<c_uint>()),
            (_, false) => self.reads(field, size_of::<c_uint>()),
        }
    }
}

/// Each function has a wrapper of its own, so that a report names it. None takes more than four words.
macro_rules! containers {
    (
        reads: $($read_field:ident [$($reader:ident)*])*;
        writes: $($written_field:ident [$($writer:ident)*])*;
        may_write: $($field:ident $result:ty: [$($remover:ident)*])*;
    ) => {
        library! { CONTAINERS, sonames: GLIB, own_calls: Unchecked; call, real;
            $($(fn $reader(container: usize, a: Word, b: Word, c: Word) -> Word {
                call.touches(container, $read_field, false);
                real(container, a, b, c)
            })*)*

            $($(fn $writer(container: usize, a: Word, b: Word, c: Word) -> Word {
                call.touches(container, $written_field, true);
                real(container, a, b, c)
            })*)*

            $($(fn $remover(container: usize, a: Word) -> $result {
                call.touches(container, $field, false);
                let removed = real(container, a);
                call.touches(container, $field, removed != 0);
                removed
            })*)*

            fn g_strdup(text: *const c_char) -> Word {
                if !text.is_null() {
                    call.reads(text, libc::strlen(text) + 1);
                }
                call.in_frame(|| real(text))
            }
        }
    };
}

containers! {
    reads:
        OPAQUE [
            g_hash_table_lookup g_hash_table_lookup_extended g_hash_table_contains g_hash_table_size
            g_hash_table_foreach g_tree_lookup
        ]
        QUEUE [g_queue_is_empty g_queue_get_length g_queue_peek_head];
    writes:
        OPAQUE [g_hash_table_insert g_hash_table_replace g_hash_table_add g_hash_table_remove_all g_tree_insert]
        ARRAY [
            g_array_append_vals g_array_set_size g_array_remove_index g_byte_array_append g_ptr_array_add
            g_ptr_array_remove_index g_string_append g_string_append_len g_string_append_c g_string_assign
            g_string_truncate
        ]
        QUEUE [g_queue_push_head g_queue_push_tail];
    may_write:
        OPAQUE Flag: [g_hash_table_remove g_hash_table_steal g_tree_remove]
        ARRAY Flag: [g_ptr_array_remove]
        QUEUE Word: [g_queue_pop_head g_queue_pop_tail];
}
