"""The report's page, in a real browser."""

import shutil

import pytest
import torch

import torch_botec as tb

IDS = ["</script>", "<b>bold</b>", "<img src=x onerror=alert(1)> & $title"]


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api")
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if path is None:
        pytest.skip("Chromium is not installed.")
    with api.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path)


def opened(browser, folder):
    page, trouble = browser.new_page(offline=True), []
    page.on("pageerror", trouble.append)
    page.on("dialog", trouble.append)
    page.on("request", lambda sent: sent.url.startswith(("file:", "data:")) or trouble.append(sent))
    page.goto((folder / "report.html").as_uri())
    page.wait_for_selector("#map .js-line", state="attached")
    return page, trouble


def point_at(page, link):
    page.locator("#map").scroll_into_view_if_needed()
    spot = """link => {
        const { xaxis, yaxis } = map._fullLayout, box = map.getBoundingClientRect();
        return [box.x + xaxis._offset + xaxis.l2p(data.middles[2 * link]),
                box.y + yaxis._offset + yaxis.l2p(data.middles[2 * link + 1])];
    }"""
    page.mouse.move(*page.evaluate(spot, link))
    page.wait_for_timeout(200)
    return page.locator("#map .hovertext").text_content()


def test_ids_stay_text_and_the_map_zooms_hovers_and_shows_the_difference(browser, tmp_path):
    network = tb.Network(
        ["<i>", "<i>", "m"],
        ["z", "m", "z"],
        free_flow_time=[10, 10, 10],
        capacity=[100, 200, 200],
        b=1,
        power=1,
        origin=["<i>"],
        destination=["z"],
        demand=[300],
        link_ids=IDS,
        coordinates={"<i>": (0, 0), "m": (500, 400), "z": (1000, 0)},
    )
    problem = tb.problems.TollSetting(network, links=IDS[:1])
    tb.report.Report.of(problem, tb.optimize(problem)).write(tmp_path)
    page, trouble = opened(browser, tmp_path)
    assert IDS[0] in page.inner_text("body > ul >> nth=0")
    for link, flow in enumerate((175, 125, 125)):
        label = point_at(page, link)
        assert IDS[link] in label
        assert f"flow: {flow}" in label
    assert page.locator("body b, body i, body img").count() == 0
    width = "map._fullLayout.xaxis.range[1] - map._fullLayout.xaxis.range[0]"
    before = page.evaluate(width)
    page.mouse.wheel(0, -400)
    page.wait_for_function(f"{width} < {0.95 * before}")
    page.click("text=Difference")
    assert "change in flow, up to 25." in page.inner_text("#key")
    assert not trouble


def test_a_page_of_twenty_thousand_links_is_drawn_with_few_shapes(browser, tmp_path):
    node = torch.arange(101 * 101).reshape(101, 101)
    network = tb.Network(
        torch.cat([node[:, :-1].ravel(), node[:-1].ravel()]).tolist(),
        torch.cat([node[:, 1:].ravel(), node[1:].ravel()]).tolist(),
        free_flow_time=torch.rand(20_200, generator=torch.Generator().manual_seed(0)) + 1,
        capacity=100,
        origin=[0],
        destination=[10_200],
        demand=[10],
        coordinates={k: (100.0 * (k % 101), 100.0 * (k // 101)) for k in range(101 * 101)},
    )
    (tmp_path / "report.html").write_text(tb.report.Report(tb.assign(network)).page(), "utf-8")
    page, trouble = opened(browser, tmp_path)
    assert page.evaluate("map.data.length") < 100
    assert "flow" in point_at(page, 5050)
    assert not trouble


def test_a_report_does_not_overwrite_a_users_links(tmp_path):
    (tmp_path / "links.csv").write_text("mine")
    with pytest.raises(tb.InputError, match="no report wrote"):
        tb.report.Report(tb.assign(tb.datasets.braess())).write(tmp_path)
    assert (tmp_path / "links.csv").read_text() == "mine"
