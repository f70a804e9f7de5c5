mod http;
mod polling;
