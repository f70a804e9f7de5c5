mod http;
mod polling;
mod reloading;
