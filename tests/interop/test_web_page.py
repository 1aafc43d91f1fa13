"""The page in headless Chromium."""

import csv
import http.server
import json
import re
import threading
import time

import pytest
from first_run import open_card
from page_checks import assert_usable, downloaded, watched_page
from playwright.sync_api import expect
from stage import BINARY, CORE, ROOT, free_port, until
from web_bridge import READ_TOKEN, TOKEN, Web


def value(place, point):
    return place.locator(f'[data-point="{point}"]').first


def tab_to(page, target):
    for _ in range(100):
        page.keyboard.press("Tab")
        if target.evaluate("element => element === document.activeElement"):
            return
    pytest.fail("the Tab key does not lead there")


def test_the_demos_link_opens_a_page_that_switches(stage, page):
    demo = stage.spawn("demo", [BINARY, "demo"])
    page.goto(re.search(r"http://\S+", demo.says("Open the page")[0])[0])
    expect(page.get_by_text("6 of 6 online")).to_be_visible()
    assert "token" not in page.url
    main = open_card(page, "Main meter")
    main.get_by_role("switch", name="Relay 1", exact=True).click()
    expect(main.get_by_text("Relay 1: on, confirmed by the meter")).to_be_visible()
    page.get_by_role("link", name="Connections").click()
    expect(page.locator("#uplinks .pill")).to_have_text("connected")


def test_values_are_live_and_none_outlasts_its_meter_or_the_bridge(stage, page):
    meter = stage.meters("e3")["e3"]
    web = Web(stage, {"e3": ""})
    page.goto(web.url)
    voltages = page.get_by_role("row", name="Voltage (V)").get_by_role("cell")
    expect(voltages).to_have_text(["223.0", "231.4", "229.8", ""])
    expect(value(page, "power")).to_have_text("-14.16 kW")
    expect(value(page, "energy_import")).to_have_text("123,456.7 kWh")
    expect(page.locator(".lamp.on")).to_have_text(["Input 1 on", "Input 3 on"])
    page.get_by_role("img", name="Chart of the power").press("ArrowLeft")
    expect(page.locator("figcaption b")).to_have_text(["-14.16 kW", "1.09 kW", "520.5 W", "-15.76 kW"])
    expect(page.locator(".line.l3")).to_have_attribute("d", re.compile(r"^M[\d.]+ [\d.]+L"))
    meter.put(0, "I", 2401)
    expect(voltages.first).to_have_text("240.1")

    meter.powered = False
    expect(page.locator(".meter .pill")).to_have_text("offline")
    expect(page.locator(".meter .problem")).to_contain_text(re.compile("no reply", re.IGNORECASE))
    expect(voltages.first).to_have_text("–")
    expect(page.get_by_role("switch").first).to_be_disabled()
    page.get_by_role("link", name="Connections").click()
    expect(page.locator("#buses")).to_contain_text(re.compile(r"Errors[1-9]"))
    page.go_back()
    meter.powered = True
    expect(voltages.first).to_have_text("240.1")

    web.process.crash()
    expect(page.get_by_role("alert")).to_contain_text("does not answer")
    expect(voltages.first).to_have_text("–")
    expect(page.get_by_role("table", name="Meters")).not_to_contain_text("kW")
    stage.run(web.config)
    expect(voltages.first).to_have_text("240.1")


def test_the_keyboard_alone_unlocks_switches_and_confirms_a_guarded_write(stage, page):
    meter = stage.meters("e3")["e3"]
    page.goto(Web(stage, {"e3": "allow = ['ct_ratio', 'clear_energy']"}).url)
    relay = page.get_by_role("switch", name="Relay 2")
    expect(relay).to_be_enabled()
    tab_to(page, relay)
    page.keyboard.press("Space")
    page.keyboard.type("not the token\n")
    expect(page.get_by_text("The token is wrong.")).to_be_visible()
    page.keyboard.press("Control+A")
    page.keyboard.type(f"{TOKEN}\n")
    expect(page.get_by_role("button", name="Lock control", exact=True)).to_be_visible()
    assert not meter.writes, "the press that asked for the token is not made up for"
    page.keyboard.press("Space")
    expect(relay).to_be_checked()
    assert meter.word(0x91) == 0b10

    tab_to(page, page.get_by_text("More values and settings"))
    page.keyboard.press("Enter")
    tab_to(page, page.get_by_label("New value for CT ratio"))
    page.keyboard.type("40\n")
    expect(page.get_by_role("dialog")).to_contain_text("e3: CT ratio from 1 to 40")
    # A second Enter lands on Cancel.
    page.keyboard.press("Enter")
    tab_to(page, page.get_by_role("button", name="Clear energy"))
    page.keyboard.press("Enter")
    expect(page.get_by_role("dialog")).to_contain_text("e3: Clear energy")
    page.keyboard.press("Escape")
    tab_to(page, page.get_by_label("New value for Backlight"))
    page.keyboard.press("ArrowDown")
    page.keyboard.press("ArrowDown")
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    expect(page.get_by_text("Backlight: on, confirmed by the meter")).to_be_visible()
    assert [address for _, address, _ in meter.writes] == [0x91, 0x77]

    page.get_by_label("New value for CT ratio").press("Enter")
    tab_to(page, page.get_by_role("button", name="Write it"))
    page.keyboard.press("Enter")
    expect(page.get_by_text("CT ratio: 40, confirmed by the meter")).to_be_visible()
    assert meter.word(0x70) == 40


def test_a_press_right_after_unlocking_switches_while_the_page_still_waits_for_a_poll(stage, page):
    meter = stage.meters("e3")["e3"]
    # The poll that is held up below must not time out.
    page.add_init_script("AbortSignal.timeout = () => new AbortController().signal")
    page.goto(Web(stage, {"e3": ""}).url)
    relay = page.get_by_role("switch", name="Relay 2")
    relay.click()
    with page.expect_request("**/overview"):
        page.route("**/overview", lambda route: None)
    page.get_by_label("Token", exact=True).fill(TOKEN)
    page.keyboard.press("Enter")
    expect(page.get_by_role("dialog")).to_have_count(0)
    relay.click()
    expect(relay).to_be_checked()
    assert meter.word(0x91) == 0b10


def test_a_switch_stays_put_when_its_write_fails(stage, page):
    meter = stage.meters("e3")["e3"]
    del meter.writable[0x91]
    page.goto(f"{Web(stage, {'e3': ''}).url}#token={TOKEN}")
    relay = page.get_by_role("switch", name="Relay 1", exact=True)
    relay.click()
    expect(page.get_by_text("Relay 1: the meter answered exception 02")).to_be_visible()
    expect(relay).not_to_be_checked()


def test_a_tap_that_the_network_holds_up_switches_nothing(stage, page):
    meter = stage.meters("e3")["e3"]
    page.route("**/set/*", lambda route: (time.sleep(5.5), route.continue_()))
    page.goto(f"{Web(stage, {'e3': ''}).url}#token={TOKEN}")
    page.get_by_role("switch", name="Relay 1", exact=True).click()
    expect(page.get_by_text("Relay 1: it is older than 5 s")).to_be_visible()
    assert not meter.writes


def test_a_page_that_is_not_private_shows_nothing_before_its_token(stage, page):
    stage.meters("e3")
    page.goto(Web(stage, {"e3": ""}, f'read_token = "{READ_TOKEN}"').url)
    expect(page.get_by_role("dialog")).to_be_visible()
    assert "e3" not in page.content()
    page.get_by_label("Token", exact=True).fill(READ_TOKEN)
    page.keyboard.press("Enter")
    page.get_by_role("switch").first.click()
    expect(page.get_by_text("Control is off")).to_be_visible()
    page.get_by_role("button", name="Sign out").click()
    expect(page.get_by_role("dialog")).to_be_visible()
    expect(page.get_by_role("article")).to_have_count(0)


def test_names_from_configs_and_meters_stay_text(stage, page):
    markup = '<img src=x onerror="alert(1)">'
    meter = stage.meters("oven")["oven"]
    meter.words |= {0: b"<h", 1: b"r>"}
    point = f"{{ register = 5, label = {json.dumps(markup)}, unit = '<hr>', write = true }}"
    profile = f"manufacturer = '<hr>'\nmodel = '<hr>'\n[points]\n__proto__ = {point}\n"
    (stage.folder / "own.toml").write_text(profile + "note = { register = 0, type = 'text', length = 2 }\n")
    page.goto(Web(stage, {"constructor": f'profile = "./own.toml"\nname = {json.dumps(markup)}'}).url)
    expect(page.get_by_role("heading", name=markup)).to_be_visible()
    expect(value(page, "note")).to_have_text("<hr>")
    expect(value(page, "__proto__")).to_contain_text(f"{markup} 80 <hr>")
    expect(page.locator("main img, main hr")).to_have_count(0)


def test_another_sites_page_can_neither_read_nor_switch_nor_frame(stage, browser):
    meter = stage.meters("e3")["e3"]
    web = Web(stage, {"e3": ""}).await_online()
    (stage.folder / "index.html").write_text(f'<iframe src="{web.url}#token={TOKEN}"></iframe>')

    def handler(*arguments):
        return http.server.SimpleHTTPRequestHandler(*arguments, directory=stage.folder)

    other = http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler)
    threading.Thread(target=other.serve_forever).start()
    stage.clean_ups += [other.server_close, other.shutdown]
    with browser.new_context() as context:
        page = context.new_page()
        page.goto(f"http://127.0.0.1:{other.server_port}/")
        ask = "([url, options]) => fetch(url, options).then((response) => response.text(), () => '')"
        post = {"method": "POST", "body": "ON", "headers": {"Authorization": f"Bearer {TOKEN}"}}
        assert "iframe" in page.evaluate(ask, [page.url, {}])
        for mode in ("cors", "no-cors"):
            assert page.evaluate(ask, [f"{web.url}api/v1/readings", {"mode": mode}]) == ""
            assert page.evaluate(ask, [f"{web.url}api/v1/devices/e3/set/relay_1", post | {"mode": mode}]) == ""
        assert page.frames[1].url.startswith("chrome-error:")
    assert not meter.writes


def test_the_trace_shows_the_frames_on_the_wire_and_an_uplink_says_what_is_wrong(stage, page):
    stage.meters("oven")
    page.goto(Web(stage, {"oven": ""}, uplinks={"home": f'kind = "mqtt"\nurl = "mqtt://127.0.0.1:{free_port()}"'}).url)
    expect(page.get_by_role("region", name="Problems")).to_contain_text(re.compile("Broker home.*refused"))
    page.get_by_role("link", name="Broker home").click()
    page.get_by_role("button", name="Start trace").click()
    exchange = until(lambda: stage.line.log)[0]
    row = page.locator("#frames li").filter(has_text=exchange.request.hex(" ").upper()).first
    expect(row).to_contain_text(exchange.reply.hex(" ").upper())
    expect(row).to_contain_text("Address 1: read of holding 0x0000")
    expect(page.locator("#uplinks .pill")).to_have_text("disconnected")
    expect(page.locator("#uplinks .problem")).to_contain_text("refused")
    expect(page.locator("#uplinks")).to_contain_text(re.compile(r"Backlog[1-9]"))


def names(page):
    return page.get_by_role("table", name="Meters").get_by_role("link")


def test_a_thousand_meters_come_in_pages_with_problems_first_and_a_reload_shows(stage, page):
    text = ""
    for bus in range(5):
        port = stage.simulator("tcp://127.0.0.1:0", "--baud", "115200", f"1-{200 - (bus == 4)}:taisong")
        text += f'[bus.b{bus}]\nport = "{port}"\ntimeout = "200ms"\n'
        keys = f'bus = "b{bus}"\nprofile = "taisong"\ninterval = "10s"'
        text += "".join(f"[device.m{200 * bus + unit}]\naddress = {unit}\n{keys}\n" for unit in range(1, 201))
    web = Web(stage, {}, web=text, bus=f"share = '127.0.0.1:{free_port()}'")
    page.goto(web.url)
    expect(page.get_by_text("999 of 1000 online")).to_be_visible(timeout=60_000)
    expect(names(page)).to_have_text(["m1000", *(f"m{unit}" for unit in range(1, 50))])
    expect(page.get_by_role("region", name="Problems")).to_contain_text("m1000")
    assert page.locator("main *").count() < 1000
    page.get_by_role("button", name="Name").click()
    page.get_by_role("button", name="Next").click()
    expect(names(page)).to_have_text([f"m{unit}" for unit in range(51, 101)])
    page.get_by_role("button", name="Name").click()
    expect(names(page).nth(1)).to_have_text("m999")
    assert len(downloaded(page, "Export CSV").splitlines()) == 1001
    page.get_by_label("Problems only").check()
    expect(names(page)).to_have_text(["m1000"])
    page.get_by_label("Problems only").uncheck()
    page.get_by_label("Find meters").fill("m777")
    expect(names(page)).to_have_text(["m777"])
    web.reload("[device.m777]", '[device.m777]\nname = "Kiln"')
    expect(names(page)).to_have_text(["Kiln"])
    web.reload("Kiln", 'Ki"ln')
    expect(page.get_by_role("alert")).to_contain_text("The last reload of the configuration failed")


def test_the_table_sorts_by_number_and_exports_no_formula(stage, page):
    stage.meters("dc", "oven", "e3")
    page.goto(Web(stage, {"dc": """name = '=1+1;@x,"y"'""", "oven": "name = '烤箱'", "e3": ""}).url)
    expect(page.get_by_role("row", name="e3")).to_contain_text("-14.16 kW123,456.70 kWh")
    for order in (["e3", "=1+1"], ["=1+1", "e3"]):
        page.get_by_role("button", name="Power", exact=True).press("Enter")
        expect(names(page)).to_contain_text([*order, "烤箱"])
    expect(page.get_by_role("row", name="=1+1")).to_contain_text("1,234.56 kWh")
    rows = list(csv.DictReader(downloaded(page, "Export CSV").splitlines()))
    assert [(row["name"], row["power_w"], row["energy_import_kwh"]) for row in rows] == [
        ("""'=1+1;'@x,"y\"""", "603", "1234.56"),
        ("e3", "-14158.25", "123456.7"),
        ("烤箱", "", ""),
    ]


def test_a_wrong_profile_is_one_sentence_and_not_green(stage, page):
    stage.meters("dcba")
    page.goto(Web(stage, {"dcba": 'profile = "eastron-sdm630"'}).url)
    sentence = "This meter answers, but it is not the model that was set up (SDM630)."
    expect(page.get_by_role("region", name="Problems")).to_have_text(f"dcba {sentence}")
    expect(page.locator(".meter .problem")).to_have_text(sentence)
    expect(page.locator(".pill.bad")).to_have_text(["wrong model"] * 2)
    expect(page.get_by_text("0 of 1 online")).to_be_visible()


def test_it_fits_and_is_accessible_on_a_phone_and_a_desktop_in_light_and_dark(stage, broker, page):
    stage.meters(*CORE)["dc"].powered = False
    uplinks = {"home": f'kind = "mqtt"\nurl = "{broker.url}"'}
    page.goto(Web(stage, dict.fromkeys(CORE, "allow = '*'\ninterval = '2s'"), uplinks=uplinks).url)
    expect(page.get_by_text("5 of 6 online")).to_be_visible()
    expect(page.get_by_role("region", name="Problems").get_by_role("link")).to_have_text(["dc"])
    assert_usable(page)
    card = open_card(page, "e3")
    expect(card.get_by_role("button", name="Clear energy")).to_be_visible()
    expect(card.get_by_label("New value for Backlight")).to_be_visible()
    expect(card.get_by_role("switch")).to_have_count(4)
    card.get_by_text("More values and settings").click()
    assert_usable(page)
    page.get_by_role("link", name="Connections").click()
    page.get_by_role("button", name="Start trace").click()
    expect(page.locator("#frames li").first).to_be_visible()
    assert_usable(page)
    background = "getComputedStyle(document.body).backgroundColor"
    light = page.evaluate(background)
    page.emulate_media(color_scheme="dark")
    assert page.evaluate(background) != light
    expect(page.get_by_role("link", name="Set-up")).to_be_hidden()


def test_a_chinese_browser_gets_chinese_and_is_told_who_translated(stage, browser):
    stage.meters("e3")
    web = Web(stage, {"e3": "points.relay_2.label = 'Boiler'"})
    with watched_page(browser, "zh-CN") as page:
        page.goto(f"{web.url}#token={TOKEN}")
        expect(page.get_by_role("switch")).to_have_text(["继电器 1", "Boiler", "继电器 3", "继电器 4"])
        expect(page.get_by_role("row", name="电压 (V)")).to_contain_text("223.0")
        page.get_by_role("switch", name="继电器 1").click()
        expect(page.get_by_text("继电器 1：开，电表已确认")).to_be_visible()
        expect(page.get_by_role("contentinfo")).to_contain_text("由语言模型翻译")
        expect(page.locator("html")).to_have_attribute("lang", "zh-CN")


def test_english_and_chinese_have_the_same_texts_with_the_same_blanks():
    folder, quoted = ROOT / "src/web/page", r'("(?:[^"\\]|\\.)*")'
    english = {text for script in folder.rglob("*.js") for text in re.findall(rf"\bt\({quoted}", script.read_text())}
    texts = (folder / "text/chinese.js").read_text().split("POINTS")[0]
    chinese = dict(re.findall(rf"{quoted}:\s+{quoted},", texts))
    assert len(english) > 100 and english == chinese.keys()
    for text, translation in chinese.items():
        assert set(re.findall(r"\{\w+\}", text)) == set(re.findall(r"\{\w+\}", translation)), text


def test_each_failure_with_a_chinese_gist_is_one_that_the_bridge_reports():
    causes = re.findall(r'^  "(.*?)":', (ROOT / "src/web/page/text/chinese.js").read_text().split("CAUSES")[1], re.M)
    source = "".join(
        path.read_text() for path in (ROOT / "src").rglob("*.rs") if "tests" not in str(path.relative_to(ROOT))
    )
    assert causes and [words for words in causes if words not in source] == []


def test_a_401_from_a_proxy_is_no_wrong_token(stage, page):
    stage.meters("e3")
    page.goto(f"{Web(stage, {'e3': ''}).url}#token={TOKEN}")
    expect(value(page, "power")).to_have_text("-14.16 kW")
    page.route("**/api/v1/**", lambda route: route.fulfill(status=401, body="401: Unauthorized"))
    expect(page.get_by_role("alert")).to_contain_text("Home Assistant has ended this session")
    expect(value(page, "power")).to_have_text("–")
    page.unroute("**/api/v1/**")
    expect(value(page, "power")).to_have_text("-14.16 kW")
    expect(page.get_by_role("button", name="Lock control", exact=True)).to_be_visible()


def test_a_write_only_relay_has_on_and_off_and_a_failing_spool_is_shown(stage, page, broker):
    meter = stage.meters("e3")["e3"]
    points = "voltage = { register = 1 }\nhorn = { register = 0x91, type = 'bool', write_only = true }"
    (stage.folder / "horn.toml").write_text(f"manufacturer = 'Acme'\nmodel = 'H1'\n[points]\n{points}\n")
    (stage.folder / "state/test.spool.far.sqlite").mkdir(parents=True)
    far = f"kind = 'mqtt'\nurl = '{broker.url}'"
    web = Web(stage, {"e3": "profile = 'horn.toml'"}, uplinks={"far": far}).await_online()
    page.goto(f"{web.url}#token={TOKEN}")
    expect(page.get_by_role("alert")).to_contain_text("uplink far: the spool cannot be used")
    for word, register in (("On", 1), ("Off", 0)):
        page.get_by_role("button", name=f"Horn {word}").click()
        expect(page.get_by_text(f"Horn: {word.lower()}, acknowledged but not read back")).to_be_visible()
        assert meter.word(0x91) == register
