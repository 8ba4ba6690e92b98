"""Headless Chromium, and the steps that the console's and the portal's tests take in it."""

import os
import shutil

from selenium import webdriver
from selenium.common.exceptions import NoSuchElementException, StaleElementReferenceException
from selenium.webdriver.common.by import By
from selenium.webdriver.support.wait import WebDriverWait

PATIENCE_SECONDS = 15
DIALOG = "//dialog"


def start_browser(directory):
    """Both programs are named, so Selenium fetches neither, and no host name resolves."""
    browser, driver = shutil.which("chromium"), shutil.which("chromedriver")
    assert browser and driver, "Chromium or its driver is missing; `make test` installs them"
    options = webdriver.ChromeOptions()
    options.binary_location = browser
    for argument in [
        "--headless",
        # Containers seldom allow the sandbox, and only our own page is opened.
        "--no-sandbox",
        "--disable-dev-shm-usage",
        "--disable-gpu",
        "--disable-background-networking",
        "--disable-component-update",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        "--no-proxy-server",
        "--window-size=1280,1000",
        f"--user-data-dir={directory}/profile",
    ]:
        options.add_argument(argument)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    environment = {"PATH": os.defpath, "HOME": directory}
    return webdriver.Chrome(options, webdriver.ChromeService(driver, env=environment))


class Page:
    """What a person can do and see. Each step waits until it is possible."""

    def __init__(self, browser, url):
        self.browser = browser
        self.url = url

    def wait(self, what, probe):
        passing = [NoSuchElementException, StaleElementReferenceException]
        waiter = WebDriverWait(self.browser, PATIENCE_SECONDS, 0.02, passing)
        return waiter.until(lambda _: probe(), f"gave up waiting for {what}")

    def all(self, xpath):
        return self.browser.find_elements(By.XPATH, xpath)

    def find(self, xpath):
        return self.wait(xpath, lambda: self.browser.find_element(By.XPATH, xpath))

    def sees(self, text, within="//main"):
        self.wait(f"{text!r} in {within}", lambda: any(text in it.text for it in self.all(within)))

    def has(self, number, xpath):
        self.wait(f"{number} of {xpath}", lambda: len(self.all(xpath)) == number)

    def click(self, label, within=""):
        xpath = f"{within}//*[self::button or self::a or self::label][.='{label}']"
        self.wait(xpath, lambda: self.find(f"{xpath}[not(@aria-disabled)]").click() or True)

    def type(self, name, *keys):
        box = self.find(f"//input[@name='{name}']")
        box.clear()
        box.send_keys(*keys)

    def go(self, address):
        self.browser.get(f"{self.url}#/{address}")

    def use_a_phone(self):
        phone = {"width": 360, "height": 740, "deviceScaleFactor": 1, "mobile": False}
        self.browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)

    def fits_a_phone(self, address, text):
        self.go(address)
        self.sees(text)
        assert self.browser.execute_script("return document.documentElement.scrollWidth") <= 360

    def take_key(self):
        key = self.find(f"{DIALOG}//input[@name='key']").get_property("value")
        self.click("Done", DIALOG)
        self.has(0, DIALOG)
        assert key not in self.browser.page_source
        return key

    def logged_only(self, *expected):
        """Violations of the content security policy are logged, as is every refused request."""
        for line in self.browser.get_log("browser"):
            allowed = any(text in line["message"] for text in expected)
            assert allowed or line["level"] not in ("WARNING", "SEVERE"), line
