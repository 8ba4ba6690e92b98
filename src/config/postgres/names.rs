//! Which parameters are honoured, ignored and refused.

const HONOURED: &str = "application_name channel_binding connect_timeout currentSchema dbname
    fallback_application_name gssencmode host hostaddr options passfile password pgbouncer port
    require_auth requirepeer schema search_path ssl_max_protocol_version ssl_min_protocol_version
    sslaccept sslcert sslcertmode sslcrl sslcrldir sslkey sslmode sslnegotiation sslpassword
    sslrootcert sslsni user";

/// Harmless to ignore.
const IGNORED: [&str; 6] = [
    // A node finds the host that takes writes, and watches its connections, in its own way.
    "keepalives keepalives_count keepalives_idle keepalives_interval keepalives_retries
     load_balance_hosts target_session_attrs tcp_user_timeout",
    // These change nothing that the store sends or reads.
    "authtype client_encoding max_protocol_version min_protocol_version replication sslcompression
     sslkeylogfile tty",
    // A server that asks for one of these logins gets none, which is an error of its own.
    "gssdelegation gsslib krbsrvname oauth_client_id oauth_client_secret oauth_issuer oauth_scope
     scram_client_key scram_server_key",
    // Providers mark their URLs with these.
    "supa workaround",
    // Prisma's pool and caches.
    "connection_limit max_connection_lifetime max_idle_connection_lifetime pool pool_timeout
     socket_timeout statement_cache_size",
    // The same for the drivers of Java, Node, Go, Python, Ruby and PHP.
    "ApplicationName TimeZone binary_parameters charset connectTimeout default_query_exec_mode
     encoding idle_timeout loginTimeout pool_max_conn_idle_time pool_max_conn_lifetime
     pool_max_conns pool_min_conns prepare prepareThreshold prepared_statement_cache_size
     prepared_statements reWriteBatchedInserts reconnect serverVersion socketTimeout sslfactory
     statement_cache_capacity statement_cache_mode statement_timeout tcpKeepAlive timezone
     uselibpqcompat",
];

/// To ignore one of these would lead to another database, or leave a certificate out.
const REFUSED: [(&str, &str); 3] = [
    ("service", "write out the service's host, database and user"),
    ("servicefile", "write out the service's host, database and user"),
    ("sslidentity", "give the client's certificate in PEM, as `sslcert` and `sslkey`"),
];

pub fn is_known(name: &str) -> bool {
    lists(HONOURED, name) || is_ignored(name)
}

pub fn is_ignored(name: &str) -> bool {
    IGNORED.iter().any(|names| lists(names, name))
}

/// What to do in place of a parameter that is refused.
pub fn remedy(name: &str) -> Option<&'static str> {
    REFUSED.iter().find(|(refused, _)| *refused == name).map(|(_, remedy)| *remedy)
}

/// Whether it has the shape of a parameter's name.
pub fn is_word(name: &str) -> bool {
    name.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '_' | '-'))
}

fn lists(names: &str, name: &str) -> bool {
    names.split_whitespace().any(|listed| listed == name)
}
