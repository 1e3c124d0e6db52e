"""The dashboard, in headless Chromium."""

import os
import random
import re
import shutil
import unittest
import urllib.parse

from playwright.sync_api import expect, sync_playwright
from harness import PATIENCE, ROOT, TAPESTEAD, eventually, request, run, start, tapestead
from rig import archive, plant

HOSTILE = "<img src=x onerror=alert(1)>&\"'#?.txt"
QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update", "--disable-sync"]
QUIET += ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
expect.set_options(timeout=1000 * PATIENCE)


class Dashboard(unittest.TestCase):
    @classmethod
    def setUpClass(cls):
        cls.url, cls.token = archive()
        noise = random.Random(1).randbytes
        plant("scans", {HOSTILE: b"text", "2025/plate-1.tif": noise(9 << 20), "2025/plate-2.tif": noise(12 << 20)})
        plant("notes", {"minutes.txt": b"agreed"})
        for line in ["scans lab:scans", "notes lab:cold", "notes lab:new", "notes office:notes"]:
            tapestead(f"put {line}")
        tapestead("meta set lab:scans", f"title={HOSTILE}")
        tapestead("rule add lab:scans --copies 2 --sites media=disk --wait")
        for name in ["lab:scans", "lab:cold"]:
            tapestead(f"rule add {name} --copies 1 --sites media=tape --wait")
        for site in ["disk1", "disk2"]:
            tapestead(f"evict lab:cold --site {site}")
        tapestead("reconcile")
        start("up", "other", "--listen", "127.0.0.1:0")
        (share,) = tapestead("peer share offsite --scope office")
        tapestead(f"peer add home --url {cls.url} --token {share['token']} --scope office --config other/client.toml")
        playwright = sync_playwright().start()
        cls.addClassCleanup(playwright.stop)
        cls.browser = playwright.chromium.launch(executable_path=os.environ.get("CHROMIUM") or shutil.which("chromium"), args=QUIET)
        cls.addClassCleanup(cls.browser.close)

    def signed_in(self, token=None, **options):
        context = self.browser.new_context(base_url=self.url, **options)
        self.addCleanup(context.close)
        context.set_default_timeout(1000 * PATIENCE)
        page, troubles = context.new_page(), []
        page.on("dialog", lambda it: (troubles.append(it.message), it.dismiss()))
        page.on("pageerror", troubles.append)
        page.on("console", lambda it: "Content Security Policy" in it.text and troubles.append(it.text))
        page.on("request", lambda it: it.url.startswith(self.url) or troubles.append(it.url))
        self.addCleanup(lambda: self.assertEqual(troubles, []))
        page.goto("/")
        page.get_by_label("Token").fill(token or self.token)
        with page.expect_navigation():
            page.keyboard.press("Enter")
        return page

    def cookie(self, page):
        (cookie,) = page.context.cookies()
        return f"{cookie['name']}={cookie['value']}"

    def test_nothing_is_shown_without_a_sign_in_that_still_holds(self):
        for path in ["/", "/files", "/search", "/name?name=lab:scans", "/rules", "/rule?id=1", "/rules/new", "/sites", "/tape", "/peers"]:
            status, headers, _ = request("GET", self.url + path)
            self.assertEqual((status, headers["location"]), (303, "/sign-in"), path)
        expect(self.signed_in("no such token").get_by_role("alert")).to_contain_text("does not know that token")
        (daemon,) = tapestead("token add far --role daemon --site far")
        expect(self.signed_in(daemon["token"]).get_by_role("alert")).to_contain_text("a daemon's")

        (made,) = tapestead("token add brief --role operator")
        page = self.signed_in(made["token"])
        cookie = self.cookie(page)
        self.assertEqual(page.evaluate("document.cookie"), "")
        self.assertEqual(request("GET", f"{self.url}/sites", headers={"cookie": cookie})[0], 200)
        self.assertEqual(request("GET", f"{self.url}/v1/status", headers={"cookie": cookie})[0], 401)
        for at in [-3, -30, -80]:
            changed = cookie[:at] + "AB"[cookie[at] == "A"] + cookie[at + 1 :]
            self.assertEqual(request("GET", f"{self.url}/sites", headers={"cookie": changed})[0], 303)
        tapestead("token rm brief")
        expect(page).to_have_url("/sign-in")

        page = self.signed_in()
        page.get_by_role("button", name="Sign out").click()
        expect(page).to_have_url("/sign-in")
        self.assertEqual(page.context.cookies(), [])

    def test_a_reader_sees_its_scopes_and_changes_nothing(self):
        page = self.signed_in(tapestead("token add ana --role reader --scope office")[0]["token"])
        expect(page.locator("main a")).to_have_text(["office"])
        for path in ["/files?scope=lab", "/name?name=lab:scans", "/search?scope=lab&text=a", "/sites", "/tape", "/peers", "/rules/new"]:
            self.assertEqual(page.goto(path).status, 403, path)
        for path in ["/search?text=s", "/rules"]:
            page.goto(path)
            self.assertNotIn("lab:", page.inner_text("main"))
        proof = page.locator("[name=proof]").input_value()
        for path in ["/rules/add", "/recall", "/drive"]:
            self.assertEqual(page.request.post(path, form={"proof": proof, "name": "office:notes"}).status, 403, path)

    def test_a_form_from_elsewhere_is_refused(self):
        page, other = self.signed_in(), self.signed_in()
        own, foreign = (it.locator("[name=proof]").input_value() for it in [page, other])
        drive = tapestead("drive ls")[0]["name"]

        def send(proof, state, **headers):
            body = urllib.parse.urlencode({"proof": proof, "drive": drive, "state": state, "reason": "forged"})
            headers |= {"cookie": self.cookie(page), "content-type": "application/x-www-form-urlencoded"}
            return request("POST", f"{self.url}/drive", body, headers)[0]

        refused = [send("", "down"), send(foreign, "down"), send(own, "down", origin="http://127.0.0.1:1")]
        self.assertEqual([*refused, send(own, "down", **{"sec-fetch-site": "same-site"})], [403] * 4)
        self.assertEqual(tapestead("drive ls")[0]["desired"], "up")
        self.assertEqual(send(own, "up", origin=self.url), 303)

    def test_a_file_is_found_by_browsing_and_by_searching_and_its_name_stays_text(self):
        page = self.signed_in()
        for link in ["Files", "lab", "scans/", HOSTILE]:
            page.get_by_role("link", name=link, exact=True).click()
        expect(page.locator("h1")).to_have_text(f"lab:scans/{HOSTILE}")
        expect(page.locator("h2:text-is('Copies') + table tbody tr")).to_have_text([re.compile(f"^{it}good") for it in ["disk1", "disk2", "tape"]])
        expect(page.locator("h2:text-is('History') + table")).to_contain_text("file stored")
        page.goto("/files")
        page.get_by_role("searchbox").fill("ONERROR=")
        page.keyboard.press("Enter")
        expect(page.locator("tbody a")).to_have_text([f"lab:scans/{HOSTILE}"])
        page.goto("/name?name=lab:scans")
        expect(page.locator("dt:text-is('title') + dd")).to_have_text(HOSTILE)
        self.assertEqual(page.locator("img").count(), 0)

    def test_a_search_goes_on_where_its_page_ended(self):
        plant("many", {f"f{it:03}": b"" for it in range(230)})
        tapestead("put many lab-b:many")
        page = self.signed_in()
        page.goto("/search?text=many/f")
        first = page.locator("tbody a").all_inner_texts()
        page.get_by_role("link", name="Search further").click()
        expect(page.locator("tbody a")).to_have_count(30)
        self.assertEqual(first + page.locator("tbody a").all_inner_texts(), [f"lab-b:many/f{it:03}" for it in range(230)])

    def test_a_rule_is_added_by_keyboard_after_its_dry_run(self):
        page = self.signed_in()
        page.goto("/rules/new")
        for keys in ["Tab", "Enter", "Tab"]:
            page.keyboard.press(keys)
        page.keyboard.type("lab:new")
        for text in ["2", "media=("]:
            page.keyboard.press("Tab")
            page.keyboard.type(text)
        page.keyboard.press("Enter")
        expect(page.get_by_role("alert")).to_contain_text("media=(")
        page.get_by_label("Sites").fill("media=disk")
        page.keyboard.press("Enter")
        expect(page.locator("main")).to_contain_text("It would keep 2 copies of 1 file (6 B), and move 6 B.")
        self.assertEqual(tapestead("rule ls lab:new"), [])
        page.get_by_role("button", name="Add this rule").press("Enter")
        expect(page.locator(".facts")).to_contain_text("2 of 2 copies")
        self.assertEqual([(it["copies"], it["sites"]) for it in tapestead("rule ls lab:new")], [(2, "media=disk")])

    def test_a_recall_brings_a_file_back_to_disk(self):
        page = self.signed_in()
        page.goto("/name?name=lab:cold")
        self.assertEqual([it["site"] for it in tapestead("where lab:cold")], ["tape"])
        page.get_by_role("button", name="Recall").click()
        expect(page.locator(".facts")).to_contain_text("1 of 1 copy")
        self.assertEqual([it["state"] for it in tapestead("where lab:cold")], ["good", "good"])

    def test_a_drive_is_set_down_and_up_and_the_front_page_follows(self):
        page, front = self.signed_in(), self.signed_in()
        front.get_by_role("link", name="month").focus()
        page.goto("/tape")
        drive = page.locator(".drive").first
        drive.get_by_label("Reason").fill(HOSTILE)
        drive.get_by_role("button", name="Set down").click()
        expect(front.locator(".needs")).to_contain_text(HOSTILE)
        expect(front.get_by_role("link", name="month")).to_be_focused()
        self.assertEqual(tapestead("drive ls")[0]["desired"], "down")
        drive.get_by_role("button", name="Set up").click()
        eventually(lambda: tapestead("drive ls")[0]["desired"] == "up")

    def test_the_front_page_names_a_lost_file_first(self):
        tapestead("put notes/minutes.txt lab:only --site disk1")
        (ROOT / "archive/disk1/lab/only").write_bytes(b"AGREED")
        run(TAPESTEAD, "audit", "lab:only", "--wait", status=3)
        page = self.signed_in()
        expect(page.locator(".verdict")).to_contain_text("No, not all of it.")
        expect(page.locator(".needs li").first).to_have_text("Lost: lab:only")
        tapestead("rm lab:only")
        expect(page.locator(".verdict")).to_contain_text("Yes, your data is safe.")

    def test_every_page_fits_in_light_and_dark_and_on_a_phone(self):
        tapestead("mount-policy set default --archive-min-age 10m")
        tapestead("put notes lab:queued")
        (rule,) = tapestead("rule add lab:queued --copies 1 --sites media=tape")
        self.addCleanup(tapestead, f"rule rm {rule['id']}")
        pages = {
            "/": ".chart polyline",
            "/files?scope=lab": "a:text-is('lab:scans')",
            "/name?name=lab:scans/2025/plate-1.tif": "code",
            "/rules": "progress",
            f"/rule?id={rule['id']}": "td:has-text('tape')",
            "/rules/new": "input[name=copies]",
            "/sites": "td:has-text('reconcile')",
            "/tape": ".timeline rect.forecast",
            "/peers": "td:has-text('offsite')",
        }
        grounds = set()
        for scheme, width in [("light", 1200), ("dark", 360)]:
            page = self.signed_in(color_scheme=scheme, viewport={"width": width, "height": 700})
            expect(page.locator(".verdict")).to_contain_text("Not yet: copies are being made.")
            for number, (path, mark) in enumerate(pages.items()):
                self.assertEqual(page.goto(path).status, 200, path)
                expect(page.locator(mark).first).to_be_attached()
                self.assertLessEqual(page.evaluate("document.documentElement.scrollWidth"), width, path)
                if folder := os.environ.get("SCREENSHOTS"):
                    page.screenshot(path=f"{folder}/{scheme}-{number}.png", full_page=True)
            grounds.add(page.evaluate("getComputedStyle(document.body).backgroundColor"))
        self.assertEqual(len(grounds), 2)
