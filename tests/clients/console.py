"""An operator's daily tasks in the console, in headless Chromium.

Usage: console.py ADMIN_URL TOKEN API_URL LLM_URL

The API costs 0.01 a call, the LLM charges for the usage that it is sent, and
the gateway has no accounts yet.
"""

import csv
import json
import sys
import tempfile
import time
import urllib.error
import urllib.request
from pathlib import Path

from browser import DIALOG, PATIENCE_SECONDS, Page, start_browser
from selenium.webdriver import ActionChains, Keys

admin_url, token, api_url, llm_url = sys.argv[1:]

MARKUP = "<img/src=x>&amp;</b>?#%"
CALLS = 24
KEYS = "//section[@aria-label='Keys']"
LEDGER = "//section[@aria-label='Ledger']"


def send(url, headers, body=None):
    request = urllib.request.Request(url, body and json.dumps(body).encode(), headers)
    try:
        return urllib.request.urlopen(request, timeout=PATIENCE_SECONDS)
    except urllib.error.HTTPError as refusal:
        return refusal


def admin(path, body=None):
    headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
    with send(f"{admin_url}/admin{path}", headers, body) as response:
        assert response.status < 300, response.read()
        return json.load(response)


def call(key, headers=None):
    with send(api_url, {"X-Api-Key": key, **(headers or {})}) as response:
        response.read()
        return response.status


def signs_in(page):
    with send(f"{admin_url}/console", {}) as response:
        assert "require-trusted-types-for" in response.headers["Content-Security-Policy"]
    page.go("overview")
    page.type("token", "wrong", Keys.ENTER)
    page.sees("not this gateway")
    page.logged_only("status of 401")
    page.type("token", token, Keys.ENTER)
    page.sees("No calls in this period")
    page.sees("Up", "//section[@aria-label='Targets']")
    assert page.browser.get_cookies() == []


def creates_and_finds_accounts(page):
    page.click("Accounts")
    page.sees("No accounts yet")
    page.click("New account")
    page.type("id", "no spaces", Keys.ENTER)
    page.sees("128 letters", DIALOG)
    page.logged_only("status of 400")
    page.type("id", "acme", Keys.ENTER)
    page.sees("No credits or charges yet")

    admin("/accounts", {"id": "ann+test@example.com", "limits": {"daily_cost": "2.50"}})
    page.click("Accounts")
    page.has(2, "//tbody/tr")
    page.type("search", "nobody")
    page.sees("contains “nobody”")
    page.type("search", "n+t")
    page.has(1, "//tbody/tr")
    page.click("ann+test@example.com")
    page.sees("0.00 of 2.50")


def credits_once(page):
    page.go("accounts/acme")
    page.sees("acme", "//h1")
    page.type("amount", "5")
    ActionChains(page.browser).double_click(page.find("//button[.='Add credit']")).perform()
    page.sees("5.00", "//*[@id='balance']")

    # The same amount again is a new credit. Its first answer is lost, and it is sent twice.
    page.browser.execute_script("""
        const real = fetch;
        window.fetch = async (...request) => {
            if (request[1].method !== "POST") return real(...request);
            window.fetch = real;
            await real(...request);
            throw new TypeError("lost");
        };
    """)
    page.type("amount", "5", Keys.ENTER)
    page.sees("did not answer")
    page.click("Add credit")
    page.sees("10.00", "//*[@id='balance']")
    entries = admin("/accounts/acme/ledger")["entries"]
    assert [entry["amount"] for entry in entries] == ["5.00", "5.00"], entries


def issues_a_key(page):
    page.click("Issue key")
    page.type("user", MARKUP, Keys.ENTER)
    key = page.take_key()
    page.sees(MARKUP, KEYS)
    page.has(0, "//main//img")
    assert page.browser.switch_to.active_element.text == "Issue key"
    return key


def suspends_and_resumes(page, key):
    page.click("Suspend")
    page.click("Cancel", DIALOG)
    page.has(0, DIALOG)
    assert not admin("/accounts/acme")["suspended"]
    page.click("Suspend")
    page.click("Suspend", DIALOG)
    page.sees("Suspended")
    assert call(key, {"X-Request-Id": "while-suspended"}) == 403
    page.click("Resume")
    page.sees("active again", "//*[@id='notice']")


def watches_traffic(page, key):
    page.click("Overview")
    page.sees("suspended", "//section[@aria-label='Errors by reason']")
    for _ in range(CALLS - 1):
        assert call(key) == 200
    assert call(key, {"X-Request-Id": MARKUP}) == 200
    page.sees("0.24", "//div[dt='Revenue']")
    page.click("Month")
    page.sees("for each day")
    page.sees(str(CALLS + 1), "//div[dt='Calls']")
    page.find("//section[@aria-label='Calls']//*[@role='img']").send_keys(Keys.HOME)
    page.sees(": 0 calls", "//section[@aria-label='Calls']")


def pages_and_exports_the_ledger(page, downloads):
    page.go("accounts/acme")
    page.sees(f"0.24 for {CALLS} billable calls")
    page.has(20, f"{LEDGER}//tbody/tr")
    page.click("Next", LEDGER)
    page.has(CALLS + 2 - 20, f"{LEDGER}//tbody/tr")
    page.click("Previous", LEDGER)
    page.sees(MARKUP, LEDGER)

    saving = {"behavior": "allow", "downloadPath": str(downloads)}
    page.browser.execute_cdp_cmd("Browser.setDownloadBehavior", saving)
    page.click("Export CSV")
    export = downloads / "acme-ledger.csv"
    page.wait("the export", lambda: export.exists() and export.stat().st_size)
    rows = list(csv.DictReader(export.read_text("utf-8-sig").splitlines()))
    assert len(rows) == CALLS + 2, rows
    assert any(row["request_id"] == MARKUP for row in rows), rows


def looks_up_requests(page):
    page.click(MARKUP, LEDGER)
    page.sees("Status 200")
    page.sees(MARKUP, "//div[dt='Request id']")
    page.sees("-0.01", "//section[@aria-label='Ledger entries']")
    page.has(0, "//main//img")
    page.type("request", "while-suspended", Keys.ENTER)
    page.sees("Status 403")
    page.sees("Remedy")
    page.type("request", "never-sent", Keys.ENTER)
    page.sees("Nothing is known of never-sent")
    page.sees("Since 2", "//div[dt='Ledger entries']")


def rotates_and_revokes(page, old):
    page.go("accounts/acme")
    page.click("Limits", KEYS)
    page.sees("No rates or quotas", DIALOG)
    page.click("Done", DIALOG)
    page.click("Rotate", KEYS)
    page.find("//option[.='Not at all']").click()
    page.click("Rotate", DIALOG)
    new = page.take_key()
    assert (call(old), call(new)) == (401, 200)
    page.click("Revoke", KEYS)
    page.click("Revoke", DIALOG)
    page.sees("Revoked", KEYS)
    assert call(new) in (401, 403)


def thaws(page):
    signing = admin("/keys", {"account": "acme", "apis": ["*"], "signing": True})
    for nonce in range(5):
        headers = {"X-Timestamp": int(time.time()), "X-Nonce": nonce, "X-Signature": "0" * 64}
        call(signing["key"], headers)
    page.browser.refresh()
    page.sees("Frozen", KEYS)
    page.click("Thaw", KEYS)
    page.sees("Active", KEYS)
    assert not admin(f"/keys/{signing['id']}")["frozen"]


def corrects_a_balance(page):
    admin("/accounts", {"id": "debtor"})
    admin("/accounts/debtor/credits", {"amount": "500"})
    page.go("accounts/debtor")
    page.sees("500.00", "//*[@id='balance']")
    page.click("Adjust")
    page.find(f"{DIALOG}//input[@name='amount']").send_keys("-499")
    page.type("reason", MARKUP, Keys.ENTER)
    page.sees("1.00", "//*[@id='balance']")
    page.sees(f"adjustment: {MARKUP}", LEDGER)

    key = admin("/keys", {"account": "debtor", "apis": ["*"]})["key"]
    report = {"prompt_tokens": 0, "completion_tokens": 130_000}
    with send(llm_url, {"X-Api-Key": key}, {"model": "small", "report": report}) as response:
        response.read()
    page.browser.refresh()
    page.sees("0.30", "//div[dt='Owed']")
    page.click("Forgive")
    page.type("reason", "goodwill", Keys.ENTER)
    page.has(0, "//div[dt='Owed']")
    page.sees("forgiveness: goodwill", LEDGER)
    page.click("Refund", LEDGER)
    page.type("reason", "a bad answer", Keys.ENTER)
    page.sees("1.00", "//*[@id='balance']")
    page.sees("refund: a bad answer", LEDGER)


def fits_a_phone(page):
    page.use_a_phone()
    page.fits_a_phone("overview", "Targets")
    page.fits_a_phone("accounts/acme", "Page 1")


def signs_out(page):
    page.click("Sign out")
    page.sees("Admin token")
    assert page.browser.execute_script("return sessionStorage.length + localStorage.length") == 0


def main():
    with tempfile.TemporaryDirectory() as directory, start_browser(directory) as browser:
        page = Page(browser, f"{admin_url}/console")
        try:
            signs_in(page)
            creates_and_finds_accounts(page)
            credits_once(page)
            key = issues_a_key(page)
            suspends_and_resumes(page, key)
            watches_traffic(page, key)
            pages_and_exports_the_ledger(page, Path(directory))
            looks_up_requests(page)
            rotates_and_revokes(page, key)
            thaws(page)
            corrects_a_balance(page)
            fits_a_phone(page)
            signs_out(page)
            page.logged_only()
        except Exception:
            print(page.find("//body").text, *browser.get_log("browser"), sep="\n")
            raise


if __name__ == "__main__":
    main()
