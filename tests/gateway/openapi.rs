//! The admin API keeps to its own OpenAPI document.

use crate::support::*;

#[test]
fn schemathesis_finds_no_answer_that_departs_from_the_document() {
    let origin = Origin::start();
    let (gateway, key) = Gateway::selling(&api(&origin.url(), "[plans.starter]\nrpm = 60"));
    let call = gateway.call("", &key);
    assert_eq!(gateway.balance(), "0.99");
    run(python("clients/openapi.py")
        .arg(format!("http://{}/openapi.json", gateway.admin_address))
        .arg(TOKEN)
        .arg(call.header("x-request-id").unwrap()))
    .success();
    gateway.verify();
}
