//! A message, and the parts that it is sent in.

use std::ops::RangeInclusive;

use crate::list::{Entry, ExchangeList};
use crate::wire::Code;

pub(super) const PROTOCOL: &str = "IoT Protocol";
pub(super) const LABEL: &str = "iot";
pub(super) const DEVICE_HEADER: &[u8] = b"device";
pub(super) const KEY_HEADER: &[u8] = b"key";
/// In a login, it says that the device's catalog follows.
pub(super) const CATALOG_HEADER: &[u8] = b"catalog";
/// Of the catalog's pages. No entry's name starts with a dot.
pub(super) const CATALOG_PATH: &[u8] = b"/.catalog";

pub(super) const VERSION: u8 = 1;
/// The two flags under the version and under the method.
pub(super) const HIGH_FLAG: u8 = 0x02;
pub(super) const LOW_FLAG: u8 = 0x01;
pub(super) const END_OF_TEXT: u8 = 0x03;
pub(super) const SEPARATOR: u8 = 0x1E;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Method {
    Signal = 1,
    Request,
    Response,
    Streaming,
    AliveRequest,
    AliveResponse,
    BufferSizeRequest,
    BufferSizeResponse,
}

impl Method {
    pub(crate) const ALL: [Self; 8] = [
        Self::Signal,
        Self::Request,
        Self::Response,
        Self::Streaming,
        Self::AliveRequest,
        Self::AliveResponse,
        Self::BufferSizeRequest,
        Self::BufferSizeResponse,
    ];

    /// How many bytes state the body's length.
    pub(super) const fn length_width(self) -> usize {
        match self {
            Self::Request | Self::Response => 2,
            Self::Streaming => 4,
            _ => 1,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Id(pub(crate) u16);

/// The length of every part but a message's last.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct BufferSize(pub(crate) u16);

impl BufferSize {
    pub(crate) const INITIAL: Self = Self(1024);
    const ADOPTED: RangeInclusive<u16> = 32..=16384;

    /// The size that a buffer-size message names, unless it is one to keep clear of.
    pub(super) fn named_in(message: &Message) -> Option<Self> {
        match u32::from_be_bytes(message.body.as_deref()?.try_into().ok()?) {
            0 => Some(Self::INITIAL),
            size => size.try_into().ok().filter(|size| Self::ADOPTED.contains(size)).map(Self),
        }
    }

    pub(super) fn bytes(self) -> usize {
        self.0.into()
    }

    /// For the path and the headers together.
    pub(super) fn text_room(self) -> usize {
        self.bytes().saturating_sub(8)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Message {
    pub(crate) method: Method,
    pub(crate) id: Option<Id>,
    pub(crate) path: Option<Vec<u8>>,
    pub(crate) headers: Vec<(Vec<u8>, Vec<u8>)>,
    /// An empty body is not the same as none.
    pub(crate) body: Option<Vec<u8>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum EncodeError {
    #[error("its path and headers do not fit the connection's buffer size")]
    NoRoom,
    #[error("its body is too long for its method")]
    LongBody,
    #[error("its path or a header holds a separator")]
    Separator,
}

impl Message {
    pub(crate) fn new(method: Method) -> Self {
        Self { method, id: None, path: None, headers: Vec::new(), body: None }
    }

    pub(super) fn for_entry(method: Method, entry: &Entry, body: Option<Vec<u8>>) -> Self {
        Self { path: Some(format!("/{}", entry.id()).into()), body, ..Self::new(method) }
    }

    pub(super) fn response(id: Id, code: Code) -> Self {
        Self { id: Some(id), body: Some(code.0.to_string().into()), ..Self::new(Method::Response) }
    }

    pub(super) fn of_size(method: Method, size: BufferSize) -> Self {
        Self { body: Some(u32::from(size.0).to_be_bytes().into()), ..Self::new(method) }
    }

    pub(super) fn entry<'l>(&self, list: &'l ExchangeList) -> Option<&'l Entry> {
        let name = str::from_utf8(self.path.as_deref()?).ok()?.strip_prefix('/')?;
        list.by_name(name)
    }

    /// The path, for a log line.
    pub(super) fn shown_path(&self) -> String {
        format!("the path `{:.80}`", String::from_utf8_lossy(self.path.as_deref().unwrap_or(b"")))
    }

    /// The MarathonTP code in a response's body.
    pub(super) fn code(&self) -> Option<Code> {
        str::from_utf8(self.body.as_deref()?).ok()?.trim_ascii().parse().ok().map(Code)
    }

    /// The id to answer under, if the sender waits for an answer.
    pub(super) fn answer_id(&self) -> Option<Id> {
        self.id.filter(|_| self.method == Method::Request)
    }

    pub(super) fn header(&self, key: &[u8]) -> Option<&[u8]> {
        self.headers.iter().find(|(own, _)| own == key).map(|(_, value)| &value[..])
    }

    /// The parts to send. Each repeats everything that comes before the body.
    pub(crate) fn encode(&self, size: BufferSize) -> Result<Vec<Vec<u8>>, EncodeError> {
        let flags = |high: bool, low: bool| u8::from(high) * HIGH_FLAG + u8::from(low) * LOW_FLAG;
        let mut prefix = vec![
            VERSION << 2 | flags(self.id.is_some(), self.path.is_some()),
            (self.method as u8) << 2 | flags(!self.headers.is_empty(), self.body.is_some()),
        ];
        prefix.extend(self.id.iter().flat_map(|id| id.0.to_be_bytes()));
        let text = self.text()?;
        if text.len() > size.text_room() {
            return Err(EncodeError::NoRoom);
        }
        prefix.extend(text);
        let Some(body) = &self.body else { return Ok(vec![prefix]) };

        let length = (body.len() as u64).to_be_bytes();
        let (excess, length) = length.split_at(length.len() - self.method.length_width());
        if excess.iter().any(|&byte| byte != 0) {
            return Err(EncodeError::LongBody);
        }
        prefix.extend(length);
        match size.bytes() - prefix.len() {
            _ if body.is_empty() => Ok(vec![prefix]),
            0 => Err(EncodeError::NoRoom),
            room => Ok(body.chunks(room).map(|slice| [&prefix, slice].concat()).collect()),
        }
    }

    fn text(&self) -> Result<Vec<u8>, EncodeError> {
        let mut text = Vec::new();
        let put = |text: &mut Vec<u8>, field: &[u8], end: u8| {
            if field.contains(&end) || field.contains(&END_OF_TEXT) {
                return Err(EncodeError::Separator);
            }
            text.extend(field.iter().chain([&end]));
            Ok(())
        };
        if let Some(path) = &self.path {
            put(&mut text, path, END_OF_TEXT)?;
        }
        if !self.headers.is_empty() {
            text.push(self.headers.len().try_into().map_err(|_| EncodeError::NoRoom)?);
        }
        for (key, value) in &self.headers {
            put(&mut text, key, SEPARATOR)?;
            put(&mut text, value, END_OF_TEXT)?;
        }
        Ok(text)
    }
}
