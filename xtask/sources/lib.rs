//! Cargo wants a target in every package; see the manifest for what this one is for.
