//! TLS for clients, replicas and sentinels.
