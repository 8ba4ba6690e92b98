//! A customer's answers stay out of shared caches, and its links lead back through the gateway.

use crate::support::*;

/// Answers with the request's `X-Answer` lines as its headers.
fn obedient_origin() -> Origin {
    Origin::with(|exchange| {
        let headers: String =
            exchange.request.all("x-answer").iter().map(|it| format!("{it}\r\n")).collect();
        exchange.respond(200, &headers, "ok")
    })
}

fn answered(gateway: &Gateway, request: Request, headers: &[&str]) -> Message {
    gateway.send(headers.iter().fold(request, |request, line| request.header("X-Answer", line)))
}

#[test]
fn a_customers_answer_is_private_unless_the_upstream_or_the_seller_says_otherwise() {
    let origin = obedient_origin();
    let others = format!(
        "[[apis]]\nslug = 'shared'\nupstream = '{0}'\nmark_private = false
         [[apis]]\nslug = 'open'\nupstream = '{0}'\nauth = 'public'",
        origin.url()
    );
    let (gateway, key) = Gateway::selling(&api(&origin.url(), &others));
    for (given, expected) in [
        (&[][..], "private"),
        (&["Cache-Control: max-age=5"], "private, max-age=5"),
        (&["Cache-Control: S-MaxAge=60", "Cache-Control: immutable"], "private, immutable"),
        (&["Cache-Control: private=\"a, public\", max-age=5"], "private, max-age=5"),
        (&["Cache-Control: no-cache=\"a\""], "private, no-cache=\"a\""),
        (&["Cache-Control: max-age=5, Public"], "max-age=5, Public"),
        (&["Cache-Control: no-store"], "no-store"),
    ] {
        let response = answered(&gateway, get(SHOP).key(&key), given);
        assert_eq!(response.all("cache-control"), [expected]);
    }
    let for_cdns = answered(
        &gateway,
        get(SHOP).key(&key),
        &["CDN-Cache-Control: max-age=5", "X-Accel-Expires: 5"],
    );
    assert_eq!(
        [for_cdns.header("cdn-cache-control"), for_cdns.header("x-accel-expires")],
        [None; 2]
    );
    assert_eq!(gateway.send(post(SHOP, "").key(&key)).header("cache-control"), None);
    assert_eq!(gateway.send(get("/v1/account").key(&key)).header("cache-control"), Some("private"));
    for request in [get("/v1/call/shared").key(&key), get("/v1/call/open")] {
        let response = answered(&gateway, request, &["Cache-Control: max-age=5"]);
        assert_eq!(response.header("cache-control"), Some("max-age=5"));
    }
}

#[test]
fn links_and_operations_in_the_upstream_are_rewritten_as_redirects_are() {
    let origin = obedient_origin();
    let inner = format!("{}/inner", origin.url());
    let (gateway, key) = Gateway::selling(&api(&inner, ""));
    let given = [
        format!(
            "Link: <{inner}/rows?page=2,3>; rel=\"next\", </inner/rows>; title=\"a \\\" <{inner}>\""
        ),
        "Link: <https://elsewhere.example/a>; rel=help, <page3>; rel=last".into(),
        format!("Operation-Location: {inner}/jobs/1"),
        format!("Azure-AsyncOperation: {inner}/jobs/2"),
    ];
    let response = answered(&gateway, get(SHOP).key(&key), &given.each_ref().map(String::as_str));
    let first =
        format!("<{SHOP}/rows?page=2,3>; rel=\"next\", <{SHOP}/rows>; title=\"a \\\" <{inner}>\"");
    assert_eq!(response.all("link"), [&first, &given[1]["Link: ".len()..]]);
    assert_eq!(response.all("operation-location"), [shop("/jobs/1")]);
    assert_eq!(response.all("azure-asyncoperation"), [shop("/jobs/2")]);
}

#[test]
fn with_a_public_url_an_absolute_reference_stays_absolute() {
    let origin = obedient_origin();
    let config = format!("public_url = 'https://api.example/'\n{}", api(&origin.url(), ""));
    let (gateway, key) = Gateway::selling(&config);
    let given = [
        format!("Link: <{}/a>, </b>; title=é", origin.url()),
        format!("Refresh: 5; url='{}/c'", origin.url()),
    ];
    let response = answered(&gateway, get(SHOP).key(&key), &given.each_ref().map(String::as_str));
    assert_eq!(
        response.all("link"),
        [format!("<https://api.example{SHOP}/a>, <{SHOP}/b>; title=é")]
    );
    assert_eq!(response.all("refresh"), [format!("5; url='https://api.example{SHOP}/c'")]);
}
