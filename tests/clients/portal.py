"""A stranger's way from the price list to a paid call, in headless Chromium.

Usage: portal.py PORTAL_URL ADMIN_URL TOKEN

The seller's name and the description of `shop` are MARKUP. `shop` costs 0.01 a call, `llm` has a
model called `small`, and a new account gets 0.50 USD and a plan with an `rpm`.
"""

import csv
import json
import os
import subprocess
import sys
import tempfile
import urllib.request
from pathlib import Path

from browser import DIALOG, PATIENCE_SECONDS, Page, start_browser
from selenium.webdriver import ActionChains, Keys

portal_url, admin_url, token = sys.argv[1:]

MARKUP = "<img/src=x>&amp;</b>"
BALANCE = "//*[@id='balance']"


def card(title):
    return f"//section[@aria-label='{title}']"


def admin(path, body=None):
    data = None if body is None else json.dumps(body).encode()
    headers = {"Authorization": f"Bearer {token}"}
    request = urllib.request.Request(f"{admin_url}/admin{path}", data, headers)
    with urllib.request.urlopen(request, timeout=PATIENCE_SECONDS) as response:
        return json.load(response)


def status_of(command, key=""):
    """Runs a command as the portal shows it."""
    line = f"{command} --silent --output /dev/null --write-out '%{{http_code}}'"
    environment = {"PATH": os.defpath, "KEY": key}
    return subprocess.check_output(line, shell=True, env=environment, text=True)


def press(page, *keys):
    ActionChains(page.browser).send_keys(*keys).perform()


def tab_to(page, text):
    for _ in range(30):
        press(page, Keys.TAB)
        if page.browser.switch_to.active_element.text == text:
            return
    raise AssertionError(f"the keyboard does not reach {text!r}")


def reads_the_prices(page):
    page.browser.get(portal_url)
    page.sees(MARKUP, "//header")
    page.sees(MARKUP, card("shop"))
    page.sees("0.01 USD", card("shop"))
    page.sees("10.00 USD", card("llm"))
    page.has(2, "//main/section")
    page.has(0, "//img")
    return {slug: page.find(f"{card(slug)}//pre").text for slug in ["shop", "llm"]}


def signs_up_by_keyboard(page):
    tab_to(page, "a key, which you get once you sign in")
    press(page, Keys.ENTER)
    page.sees("with 0.50 USD to try it")
    tab_to(page, "Continue to sign in")
    press(page, Keys.ENTER)
    page.sees("No keys yet")
    assert page.browser.current_url == f"{portal_url}/#/keys"
    assert page.browser.execute_script("return document.cookie") == ""


def pays(page):
    page.click("Billing")
    page.sees("0.50 USD", BALANCE)
    page.sees("Test mode")
    page.type("amount", "0,10", Keys.ENTER)
    page.sees("A top-up is 0.50 to 10000.00 USD")
    page.logged_only("status of 400")
    page.type("amount", "20", Keys.ENTER)
    page.sees("Pay", "//body[not(header)]")
    page.browser.back()
    page.browser.refresh()
    page.sees("Unpaid", card("Payments"))
    page.click("Pay", card("Payments"))
    page.click("Pay", "//body[not(header)]")
    page.sees("Payment received")
    page.sees("20.50 USD", BALANCE)


def makes_a_key_by_keyboard(page):
    page.click("Go to your keys")
    page.sees("No keys yet")
    tab_to(page, "Create key")
    press(page, Keys.ENTER)
    page.find(DIALOG)
    press(page, MARKUP, Keys.TAB, "0.02", Keys.ENTER)
    command = page.find(f"{DIALOG}//pre").text
    press(page, Keys.ENTER)
    assert status_of(command) == "200"
    key = page.take_key()
    page.sees(MARKUP, "//table")
    page.sees("0.02 USD a month", "//table")
    page.has(1, "//td[@data-title='Last used']/time")
    return key


def calls_within_a_cap(page, commands, key):
    assert [status_of(commands["shop"], key) for _ in range(2)] == ["200", "429"]
    page.click("Edit")
    page.type("cap", Keys.ENTER)
    page.has(0, DIALOG)
    assert [status_of(command, key) for command in commands.values()] == ["200", "200"]


def reads_the_statement(page, directory):
    page.click("Overview")
    page.sees("for 4 billable calls")
    page.sees("ada@example.com")
    page.sees("small", card("Spend by API and model"))
    page.sees("0.03 USD", card("Spend by API and model"))
    page.sees("rpm", card("Limits"))
    page.click("Billing")
    page.sees("Paid", card("Payments"))
    page.sees("credit: trial credit", card("Ledger"))
    saving = {"behavior": "allow", "downloadPath": str(directory)}
    page.browser.execute_cdp_cmd("Browser.setDownloadBehavior", saving)
    page.click("Export CSV")
    export = directory / "ledger.csv"
    # Chromium can make the file empty, before it moves the download there.
    page.wait("the download", lambda: export.exists() and export.stat().st_size > 0)
    with export.open(newline="") as file:
        kinds = [row["kind"] for row in csv.DictReader(file)]
    assert kinds == ["charge"] * 4 + ["credit"] * 2, kinds


def fits_a_phone(page):
    page.use_a_phone()
    page.fits_a_phone("overview", "Sign out everywhere")
    page.fits_a_phone("keys", "Active")
    page.fits_a_phone("billing", "trial credit")
    page.fits_a_phone("prices", "curl")
    page.browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})


def rotates_and_revokes(page, command, old_key):
    page.click("Keys")
    page.click("Rotate")
    page.find(f"{DIALOG}//option[.='Not at all']").click()
    page.click("Rotate", DIALOG)
    key = page.take_key()
    assert [status_of(command, it) for it in (old_key, key)] == ["401", "200"]
    page.click("Revoke")
    page.click("Revoke", DIALOG)
    page.sees("Revoked")
    assert status_of(command, key) == "403"


def is_seen_by_the_operator(page):
    """Returns a link that the console made, after it has ended the customer's session."""
    console = Page(page.browser, f"{admin_url}/console")
    console.go("accounts")
    console.type("token", token, Keys.ENTER)
    console.sees("ada@example.com")
    console.click(admin("/accounts")["accounts"][0]["id"])
    console.sees(" USD", BALANCE)
    console.sees(MARKUP, card("Keys"))
    console.sees("20.00 USD", card("Portal payments"))
    console.click("End all sign-ins")
    console.sees("Ended 1 sign-in", "//*[@id='notice']")
    console.click("Make a sign-in link")
    return console.find(f"{DIALOG}//input").get_property("value")


def signs_in_by_a_link_once(page, link):
    page.go("overview")
    page.sees("Continue to sign in")
    page.browser.get(link)
    page.sees(" USD", BALANCE)
    assert page.browser.current_url == f"{portal_url}/#/overview"
    page.browser.get(link)
    page.sees("has expired. You are signed in as user_", "//*[@id='notice']")
    page.click("Sign out")
    page.has(1, "//nav/a")
    page.browser.get(link)
    page.sees("has been used or has expired")
    page.logged_only("status of 401")


def learns_that_its_session_has_ended(page):
    page.click("Continue to sign in")
    page.sees(" USD", BALANCE)
    [account] = admin("/accounts")["accounts"]
    admin(f"/accounts/{account['id']}/sign-out", {})
    page.click("Keys")
    page.sees("Your session has ended")
    page.logged_only("status of 401")


def pays_nothing_from_a_stale_tab(page):
    page.click("Continue to sign in")
    page.sees("Revoked")
    page.click("Billing")
    page.sees("for the account user_")
    stale = page.browser.current_window_handle
    page.browser.switch_to.new_window("tab")
    admin("/accounts", {"id": "other"})
    page.browser.get(admin("/accounts/other/portal-link", {})["url"])
    page.sees("other", "//header")
    page.browser.switch_to.window(stale)
    page.type("amount", "13", Keys.ENTER)
    page.sees("You are signed in as other", "//*[@id='notice']")
    assert admin("/accounts/other/payments")["payments"] == []


def main():
    with tempfile.TemporaryDirectory() as directory, start_browser(directory) as browser:
        page = Page(browser, f"{portal_url}/")
        try:
            commands = reads_the_prices(page)
            signs_up_by_keyboard(page)
            pays(page)
            key = makes_a_key_by_keyboard(page)
            calls_within_a_cap(page, commands, key)
            reads_the_statement(page, Path(directory))
            fits_a_phone(page)
            rotates_and_revokes(page, commands["shop"], key)
            link = is_seen_by_the_operator(page)
            page.logged_only()
            signs_in_by_a_link_once(page, link)
            learns_that_its_session_has_ended(page)
            pays_nothing_from_a_stale_tab(page)
        except Exception:
            print(page.find("//body").text, *browser.get_log("browser"), sep="\n")
            raise


if __name__ == "__main__":
    main()
