//! The admin API keeps to its own OpenAPI document.

use crate::support::*;

#[test]
fn schemathesis_finds_no_answer_that_departs_from_the_document() {
    let (origin, provider) = (Origin::start(), Origin::obliging());
    let apis = api(&origin.url(), "[plans.starter]\nrpm = 60") + &llm(&provider.url(), "");
    let oidc = format!("portal.oidc = {{ issuer = '{}', client_id = 'portal' }}\n", origin.url());
    let stripe = Stripe::start();
    let (gateway, key) = Gateway::selling(&format!("{PORTAL}{oidc}{}{apis}", stripe.config()));
    stripe.order(&gateway, &key, "5");
    gateway.send(overrun(&gateway.customer("debtor", "1.00"), 200));
    let call = gateway.call("", &key);
    assert_eq!(gateway.balance(), "0.99");
    run(python("clients/openapi.py")
        .arg(format!("http://{}/openapi.json", gateway.admin_address))
        .arg(TOKEN)
        .arg(call.header("x-request-id").unwrap())
        .arg(gateway.charges()[0]["id"].to_string()))
    .success();
    gateway.verify();
}
