mod agent_keys;
mod broker;
mod dial_in;
mod utp;
mod writes;
