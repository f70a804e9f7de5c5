//! Finds the table headers of a TOML text, without building its tables.

use std::borrow::Cow;

use toml_parser::lexer::{Lexer, Token, TokenKind};
use toml_parser::{Raw, Source};

pub(super) struct Header<'a> {
    /// Where its line starts.
    pub(super) offset: usize,
    /// `a` in `[a.b]`, however it is quoted.
    pub(super) first_key: Cow<'a, str>,
    /// It is `[[first_key]]`, with no further key.
    pub(super) adds_element: bool,
}

/// Errors are left for the parser to find.
pub(super) struct Headers<'a> {
    text: &'a str,
    tokens: Lexer<'a>,
    /// Of brackets and braces. Inside a value, a line may start with `[` and be no header.
    depth: usize,
    /// Where the line starts, if it has had only white space so far.
    blank_since: Option<usize>,
}

impl<'a> Headers<'a> {
    pub(super) fn new(text: &'a str) -> Self {
        Self { text, tokens: Source::new(text).lex(), depth: 0, blank_since: Some(0) }
    }

    /// The next token that is not white space.
    fn token(&mut self) -> Option<Token> {
        let token = self.tokens.find(|token| token.kind() != TokenKind::Whitespace)?;
        match token.kind() {
            TokenKind::LeftSquareBracket | TokenKind::LeftCurlyBracket => self.depth += 1,
            TokenKind::RightSquareBracket | TokenKind::RightCurlyBracket => {
                self.depth = self.depth.saturating_sub(1);
            }
            _ => {}
        }
        let ends_line = token.kind() == TokenKind::Newline && self.text_of(token).ends_with('\n');
        self.blank_since = ends_line.then_some(token.span().end());
        Some(token)
    }

    fn text_of(&self, token: Token) -> &'a str {
        &self.text[token.span().start()..token.span().end()]
    }

    /// Reads on from a header's first bracket.
    fn header(&mut self, offset: usize) -> Option<Header<'a>> {
        let second = self.token()?;
        let is_array = second.kind() == TokenKind::LeftSquareBracket;
        let key = if is_array { self.token()? } else { second };
        let is_last_key = self.token()?.kind() == TokenKind::RightSquareBracket;

        let mut first_key = Cow::Borrowed("");
        Raw::new_unchecked(self.text_of(key), key.kind().encoding(), key.span())
            .decode_key(&mut first_key, &mut ());
        Some(Header { offset, first_key, adds_element: is_array && is_last_key })
    }
}

impl<'a> Iterator for Headers<'a> {
    type Item = Header<'a>;

    fn next(&mut self) -> Option<Header<'a>> {
        loop {
            let line_start = self.blank_since.filter(|_| self.depth == 0);
            if let (TokenKind::LeftSquareBracket, Some(offset)) = (self.token()?.kind(), line_start)
            {
                return self.header(offset);
            }
        }
    }
}
