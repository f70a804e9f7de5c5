mod agent_keys;
mod broker;
mod catalogs;
mod dial_in;
mod utp;
mod writes;
