//! A stranger's whole way through the portal, in a real browser.

use crate::support::*;

#[test]
fn a_stranger_signs_up_pays_makes_a_key_and_calls() {
    let (origin, model, stripe) = (Origin::start(), Origin::provider(), Stripe::start());
    let (_provider, oidc) = identity_provider();
    let (shop, markup) = (origin.url(), "<img/src=x>&amp;</b>");
    let config = |portal_url: &str, api_url: &str| {
        format!(
            "portal.listen = '127.0.0.1:0'\nportal.url = '{portal_url}'\nportal.api_url = '{api_url}'
             portal.name = '{markup}'\nportal.apis = ['shop', 'llm']\n{oidc}{}
             portal.signup = {{ plan = 'starter', trial_credit = '0.50' }}\nplans.starter.rpm = 600
             {}{}[[apis]]\nslug = 'hidden'\nupstream = '{shop}'",
            stripe.config(),
            api(&shop, &format!("description = '{markup}'")),
            llm(&model.url(), ""),
        )
    };
    let gateway = Gateway::start(&config(PORTAL_URL, "https://api.example"));
    let [portal, calls, admin] = [gateway.portal_address(), gateway.address, gateway.admin_address]
        .map(|it| format!("http://{it}"));
    gateway.reload(&config(&portal, &calls));
    stripe.control("settings", json!({ "endpoint": format!("{portal}/stripe/webhook") }));

    run(python("clients/portal.py").args([&portal, &admin, TOKEN])).success();
    gateway.verify();
}
