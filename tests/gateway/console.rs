//! The operator's console, in a real browser.

use crate::support::*;

#[test]
fn an_operator_manages_accounts_and_keys_in_a_browser() {
    let (origin, provider) = (Origin::start(), Origin::obliging());
    let gateway = Gateway::start(&(api(&origin.url(), "") + &llm(&provider.url(), "")));
    run(python("clients/console.py")
        .arg(format!("http://{}", gateway.admin_address))
        .arg(TOKEN)
        .arg(format!("http://{}{SHOP}", gateway.address))
        .arg(format!("http://{}{CHAT}", gateway.address)))
    .success();
    gateway.verify();
}
