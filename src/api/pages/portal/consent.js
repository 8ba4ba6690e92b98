// Agreeing that an agent may spend from the account.

import { el, facts, field, form, heading, hint, link, region, select } from "../shared/dom.js";
import { CAP_PERIODS } from "../shared/keys.js";
import { amountInput, inCurrency } from "../shared/money.js";
import { post, site, visitor } from "./api.js";

export function consentPage(request) {
  const decide = async (decision) => location.assign((await post("/consent", { request, ...decision })).url);
  const body = region(async () => {
    const asked = await post("/consent/show", { request });
    const cap = field(inCurrency("Spending cap"), amountInput("cap", { required: true }));
    const period = field("Period, in UTC", select("period", Object.entries(CAP_PERIODS)));
    return [
      facts([
        ["It calls itself", asked.client],
        ["Published by", asked.publisher ?? "Not known, so the name may be false"],
        ["You return to", asked.returns_to],
        ["It may call", site.apis.find((it) => it.id === asked.api)?.slug ?? asked.api],
        ["Paid for by", visitor.email ?? visitor.account],
      ]),
      hint("Each call is paid from your balance, at the ", link("#/prices", "listed prices"), "."),
      hint(["Agree only if you have just connected this agent yourself. You can revoke it under ", link("#/keys", "Keys"), "."]),
      form({
        fields: el("div", { class: "inline" }, cap, period),
        label: "Allow",
        submit: (values) => decide({ allow: true, cap: { amount: values.cap, period: values.period } }),
        cancel: () => decide({ allow: false }),
      }),
    ];
  });
  return [heading("Let an agent use your account?"), el("section", { class: "card" }, body.node)];
}
