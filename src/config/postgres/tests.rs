use tokio_postgres::config::SslNegotiation;

use super::tls::Roots;
use super::*;

#[track_caller]
fn parse(text: &str) -> PostgresUrl {
    PostgresUrl::parse(text).unwrap_or_else(|error| panic!("{text}: {error}"))
}

fn with_query(query: &str) -> PostgresUrl {
    parse(&format!("postgres://me@db/shop?{query}"))
}

/// As `user|password|database|host:port host=address:port`.
fn meaning(text: &str) -> String {
    let servers = parse(text).servers;
    let place = |server: &Config| {
        let host = match &server.get_hosts()[0] {
            Host::Tcp(name) => name.clone(),
            Host::Unix(folder) => format!("unix{}", folder.display()),
        };
        let address = server.get_hostaddrs().first().map(|address| format!("={address}"));
        format!("{host}{}:{}", address.unwrap_or_default(), server.get_ports()[0])
    };
    format!(
        "{}|{}|{}|{}",
        servers[0].get_user().unwrap_or("-"),
        servers[0].get_password().unwrap_or(b"-").escape_ascii(),
        servers[0].get_dbname().unwrap_or("-"),
        servers.iter().map(place).collect::<Vec<_>>().join(" ")
    )
}

#[test]
fn a_string_means_what_it_means_to_libpq() {
    for (text, expected) in [
        ("postgres://me:pw@db:1/shop?port=2", "me|pw|shop|db:2"),
        ("postgres://a:b@c:1/d?user=e&password=f&host=g&dbname=h", "e|f|h|g:1"),
        ("postgres://db/shop?port=1&port=2&host=a&%68ost=b", "-|-|shop|b:2"),
        ("postgres://me:pw@db:1/shop?user=&password=&port=&dbname=", "-|-|-|db:5432"),
        ("postgres://a:1,b,[::1]:3,[::2]/shop", "-|-|shop|a:1 b:5432 ::1:3 ::2:5432"),
        ("postgres://a:1,b:2/shop?port=3", "-|-|shop|a:3 b:3"),
        ("postgres://db/shop?host=a,::1&port=1,2", "-|-|shop|a:1 ::1:2"),
        ("postgres://me@/shop?host=/cloudsql/p:r:i", "me|-|shop|unix/cloudsql/p:r:i:5432"),
        ("postgres://%2Frun%2Fpg:1/shop", "-|-|shop|unix/run/pg:1"),
        ("postgres:///shop", "-|-|shop|unix/var/run/postgresql:5432"),
        ("postgres://db/?hostaddr=10.0.0.1", "-|-|-|db=10.0.0.1:5432"),
        ("postgres://m%40e:%ff%2F+@db/s%20p", r"m@e|\xff/+|s p|db:5432"),
        ("postgres://me:p?w#:@db", "me|p?w#:|-|db:5432"),
        ("postgres://db:1/shop?user=me@corp&password=p@/w", "me@corp|p@/w|shop|db:1"),
        ("postgres://db:1/shop@eu?user=me", "me|-|shop@eu|db:1"),
        ("hostaddr=10.0.0.1,::1 port=1", "-|-|-|10.0.0.1=10.0.0.1:1 ::1=::1:1"),
        ("host=a,b hostaddr=,10.0.0.1 port=,2", "-|-|-|a:5432 b=10.0.0.1:2"),
        ("host=@pg", "-|-|-|unix\0pg:5432"),
        ("host = a\thost=b\nport = ' 1' user=''", "-|-|-|b:1"),
        (r"host=db password='a sslmode=b \'\\'dbname=s\ p", r"-|a sslmode=b \'\\|s p|db:5432"),
    ] {
        assert_eq!(meaning(text), expected, "{text}");
    }
}

#[test]
fn some_strings_that_libpq_refuses_are_read_too() {
    for (text, expected, warning) in [
        ("postgres://me:p/w@db/shop", "me|p/w|shop|db:5432", None),
        ("postgres://me:12/w@db/shop", "me|12/w|shop|db:5432", None),
        ("postgres://me:1/a?b=c@db/shop", "me|1/a?b=c|shop|db:5432", None),
        ("postgres://me:/w@db", "me|/w|-|db:5432", None),
        ("postgres://me:5%z@db/shop?&ssl=true&&", "me|5%z|shop|db:5432", None),
        ("host=a,b,c port=1,2", "-|-|-|a:1 b:2 c:1", Some("`port`")),
        ("host=a,b hostaddr=::1", "-|-|-|a=::1:5432 b:5432", Some("`hostaddr`")),
        ("host=db gssencmode=require", "-|-|-|db:5432", Some("`gssencmode=require`")),
    ] {
        assert_eq!(meaning(text), expected, "{text}");
        let warnings = parse(text).warnings;
        assert_eq!(warnings.first().and_then(|text| text.split(' ').next()), warning, "{text}");
    }
}

#[test]
fn parameters_are_read_from_urls_and_from_keywords() {
    for text in [
        "postgresql://me:p?w@db/shop?sslmode=verify-ca&sslrootcert=%2Fetc%2Fca.pem&pgbouncer=true",
        "postgres://me:p%3Fw@db/shop?sslrootcert=/etc/ca.pem&sslmode=verify-ca&channel_binding=require",
        "host=db user=me password='p?w' dbname=shop sslmode=verify-ca sslrootcert='/etc/ca.pem'",
    ] {
        let PostgresUrl { servers, tls, .. } = parse(text);
        assert_eq!(meaning(text), "me|p?w|shop|db:5432");
        assert_eq!(
            (servers[0].get_ssl_mode(), tls.checks_name),
            (SslMode::Require, false),
            "{text}"
        );
        assert_eq!(tls.roots, Roots::File("/etc/ca.pem".into()));
    }
}

#[test]
fn tls_is_verified_or_off() {
    for (query, mode) in [
        ("", SslMode::Disable),
        ("sslmode=prefer", SslMode::Disable),
        ("sslmode=disable&sslrootcert=ca.pem", SslMode::Disable),
        ("sslmode=require&sslmode=disable", SslMode::Disable),
        ("sslmode=require&host=/run/pg", SslMode::Disable),
        ("ssl=true", SslMode::Require),
        ("sslmode=disable&requiressl=1", SslMode::Require),
        ("sslmode=require&ssl=false", SslMode::Require),
        ("channel_binding=require", SslMode::Require),
        ("sslcrl=list", SslMode::Require),
        ("sslrootcert=system", SslMode::Require),
        ("sslrootcert=system&sslmode=verify-ca", SslMode::Require),
        ("sslmode=no-verify", SslMode::Require),
        ("sslmode=verify-full", SslMode::Require),
    ] {
        let url = with_query(query);
        assert_eq!((url.servers[0].get_ssl_mode(), url.tls.checks_name), (mode, true), "{query}");
    }
    assert!(!with_query("sslmode=verify-ca&ssl=true").tls.checks_name);
}

#[test]
fn what_providers_and_libpq_add_is_accepted() {
    for query in [
        "sslmode=require&channel_binding=require&require_auth=scram-sha-256",
        "channel_binding=require&require_auth=!password,!md5",
        "sslmode=require&supa=base-pooler.x&workaround=supabase-pooler.vercel",
        "schema=public&connection_limit=1&pool_timeout=0&socket_timeout=9&sslaccept=strict",
        "ssl=true&sslfactory=org.postgresql.ssl.NonValidatingFactory&uselibpqcompat=true",
        "keepalives=1&keepalives_count=5&client_encoding=utf8&target_session_attrs=primary",
        "gssencmode=disable&gssdelegation=0&krbsrvname=postgres&requirepeer=postgres&service=",
        "max_protocol_version=latest&oauth_scope=a&sslkeylogfile=a&ssl_min_protocol_version=tlsv1.2",
    ] {
        assert_eq!(meaning(&format!("postgres://me@db/shop?{query}")), "me|-|shop|db:5432");
    }
    let url = with_query("sslmode=verify-full&sslnegotiation=direct&connect_timeout=15");
    assert_eq!(url.servers[0].get_ssl_negotiation(), SslNegotiation::Direct);
    assert_eq!(url.servers[0].get_connect_timeout(), Some(&Duration::from_secs(15)));
}

#[test]
fn a_schema_becomes_the_search_path() {
    for (query, options) in [
        ("options=endpoint%3Dep-1", Some("endpoint=ep-1")),
        ("options=-cjit=off&schema=My%20%22s", Some(r#"-cjit=off -csearch_path="My\ ""s""#)),
        ("currentSchema=a,b", Some("-csearch_path=a,b")),
        ("schema=public&pgbouncer=true", None),
    ] {
        assert_eq!(with_query(query).servers[0].get_options(), options, "{query}");
    }
}

#[test]
fn a_refusal_names_the_parameter_and_never_the_password() {
    for (text, expected) in [
        ("postgres://me:secret@db/shop?sslmod=require", "unknown option `sslmod`; remove it"),
        ("host=db sslmod=require password=secret", "unknown option `sslmod`"),
        ("postgres://me:secret@db/shop?service=live", "`service`"),
        ("postgres://me:secret@db/shop?sslidentity=me.p12", "`sslidentity`"),
        ("postgres://me:secret@db/shop?sslcertmode=require", "`sslcertmode"),
        ("postgres://me:secret@db/shop?sslmode=", "`sslmode`"),
        ("postgres://me:secret@db/shop?ssl=secret", "`ssl`"),
        ("host=db password=secret require_auth=scram-sha-256", "`require_auth`"),
        ("host=db require_auth=md5 channel_binding=require", "`require_auth`"),
        ("host=/run/pg requirepeer=postgres", "`requirepeer`"),
        ("host=db sslmode= password=secret", "`sslmode`"),
        ("host=db user= password=secret", "`user`"),
        ("postgres://me:secret/shop", "`port`"),
        ("postgres://db/shop?sslpassword=secret%00", "`sslpassword`"),
        ("host=db password=a secret=b", "unknown option;"),
        ("postgres://db/shop?password=a&secret=b", "unknown option;"),
        ("postgres://me:a@b?secret=c@db/shop", "unknown option;"),
        ("jdbc:postgresql://me:secret@db/shop?ssl=true", "expected postgres://"),
        ("host=db password='secret", "expected postgres://"),
        ("postgres://me:secret@[::1/shop", "expected postgres://"),
    ] {
        let error = PostgresUrl::parse(text).unwrap_err();
        assert!(error.contains(expected) && !error.contains("secret"), "{text}: {error}");
    }
    let url = parse("host=db password=hunter sslpassword=hunter");
    assert!(!format!("{url:?}").contains("hunter") && !format!("{url:?}").contains("104, 117"));
}

#[test]
fn each_server_has_its_own_line_in_a_passfile() {
    let file = b"a:1:shop:you:no\na:1:shop:me:one\\:\\\\\r\n\\:\\:1:*:*:me:two\na:*:*:*:late";
    let servers = parse("postgres://me@a:1,[::1]:2,c/shop").servers;
    let found: Vec<_> = servers.iter().map(|server| passfile::find(file, server)).collect();
    assert_eq!(found, [Some(b"one:\\".into()), Some(b"two".into()), None]);
}
