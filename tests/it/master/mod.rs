mod http;
mod polling;
mod quirks;
mod reloading;
mod rivals;
mod writes;
