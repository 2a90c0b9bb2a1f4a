// SPDX-License-Identifier: GPL-2.0

//! The kernel's procedural macros, of which only one is needed.

use proc_macro::{Delimiter, Group, Ident, TokenStream, TokenTree};

/// Joins each `[<a b>]` into one name.
#[proc_macro]
pub fn paste(input: TokenStream) -> TokenStream {
    let expand = |token| {
        let TokenTree::Group(group) = token else {
            return token;
        };
        let parts: Vec<String> = group
            .stream()
            .into_iter()
            .map(|part| part.to_string())
            .collect();
        match (group.delimiter(), &parts[..]) {
            (Delimiter::Bracket, [open, names @ .., close]) if open == "<" && close == ">" => {
                Ident::new(&names.concat(), group.span()).into()
            }
            (delimiter, _) => Group::new(delimiter, paste(group.stream())).into(),
        }
    };
    input.into_iter().map(expand).collect()
}
