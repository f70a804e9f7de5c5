mod http;
mod polling;
mod reloading;
mod rivals;
