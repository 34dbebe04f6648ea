"""`--preview look.html`, in a real browser: look, draw, save, and repair with what was saved."""

import io
import itertools
import json
import os
import shutil
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from jobs_support import QUICK_FLAGS, decoded, load, make_video, panning_clip, save, tree
from PIL import Image
from playwright.sync_api import expect, sync_playwright
from support import photo, trnnm

from trnnm_cli.jobs.page import batch, mask_preview, viewer

FAST = ["--method", "smooth", "--no-estimate"]
PAGE = ["--preview", "look.html"]


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        give_up = pytest.fail if os.environ.get("TRNNM_REQUIRE_CHROMIUM") else pytest.skip
        give_up("there is no Chromium on PATH; on Debian, apt-get install chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture(scope="module")
def tab(browser):
    """One for all tests, since a new one costs more than most of them."""
    tab = browser.new_page()
    tab.on("dialog", lambda dialog: dialog.accept())
    return tab


@pytest.fixture
def visit(tab):
    """Opens a page. Any script error, breach of the policy or request for another file fails the test."""
    faults = []
    listeners = {
        "pageerror": lambda error: faults.append(error),
        "console": lambda message: faults.append(message.text),
        "request": lambda request: request.url.startswith("http") and faults.append(request.url),
    }
    for event, listener in listeners.items():
        tab.on(event, listener)

    def visit(name="look.html", width=1100):
        tab.set_viewport_size({"width": width, "height": 700})
        tab.goto(Path(name).absolute().as_uri())
        tab.wait_for_selector("main:not([aria-busy])")
        return tab

    yield visit
    for event, listener in listeners.items():
        tab.remove_listener(event, listener)
    assert faults == []


def on_screen(tab, size, x, y):
    """Where the middle of a pixel is, while the whole picture is fitted to the canvas."""
    box, (height, width) = tab.locator("canvas").bounding_box(), size
    scale = min(box["width"] / width, box["height"] / height)
    return (
        box["x"] + box["width"] / 2 + (x + 0.5 - width / 2) * scale,
        box["y"] + box["height"] / 2 + (y + 0.5 - height / 2) * scale,
    )


def drag(tab, size, key, start, end=None):
    tab.keyboard.press(key)
    tab.mouse.move(*on_screen(tab, size, *start))
    tab.mouse.down()
    tab.mouse.move(*on_screen(tab, size, *(end or start)))
    tab.mouse.up()


def readout(tab, size, x, y):
    tab.mouse.move(*on_screen(tab, size, x, y))
    return " ".join(tab.inner_text("#readout").split())


def colours(tab, size, *pixels):
    """What the screen shows there."""
    screen = Image.open(io.BytesIO(tab.screenshot())).convert("RGB")
    return [screen.getpixel(tuple(map(int, on_screen(tab, size, *pixel)))) for pixel in pixels]


def download(tab, button="#save", folder="."):
    """Saves as browsers do: under the page's name, numbered if a file has that name already."""
    with tab.expect_download() as started:
        tab.press(button, "Enter")
    path = suggested = Path(folder, started.value.suggested_filename)
    for number in itertools.count(1):
        if not path.exists():
            break
        path = suggested.with_stem(f"{suggested.stem} ({number})")
    started.value.save_as(path)
    return load(path)


def arguments(tab, box="#replace-command"):
    """The command that the page shows, as a real shell splits it."""
    script = 'trnnm() { printf "%s\\0" "$@"; }\n' + tab.text_content(f"{box} code")
    words = subprocess.run(["bash", "-c", script], capture_output=True, check=True).stdout
    return [os.fsdecode(word) for word in words.split(b"\0")[:-1]]


def test_draw_save_and_repair_a_rotated_photo(visit, command):
    size = (40, 60)
    upright = photo(size=size)
    upright[30] = upright[:, 50] = 0
    exif = Image.Exif()
    exif[0x0112] = 6
    save(Path("a.png"), np.rot90(upright), exif=exif)
    command("inpaint", "a.png", "--mask", "rows:5", "--dilate", 1, *FAST, *PAGE)
    tab = visit()
    tab.fill("#brush-size", "3")
    tab.focus("canvas")
    drag(tab, size, "r", (9, 30))
    drag(tab, size, "c", (50, 9))
    drag(tab, size, "x", (20, 18), (11, 12))
    drag(tab, size, "b", (30, 22), (40, 22))
    drag(tab, size, "e", (10, 5), (12, 5))
    drag(tab, size, "r", (0, 33), (0, 38))
    tab.keyboard.press("Control+z")
    wanted = np.zeros(size, bool)
    wanted[4:7] = wanted[30] = wanted[:, 50] = wanted[12:19, 11:21] = wanted[21:24, 29:42] = True
    wanted[4:7, 9:14] = False
    np.testing.assert_array_equal(download(tab), wanted)

    trnnm(*arguments(tab))
    repaired = np.rot90(load("a.restored.png"), -1)
    np.testing.assert_array_equal(repaired[~wanted], upright[~wanted])
    command("inpaint", "a.png", "--mask", save(Path("wanted.png"), wanted), "-o", "b.png", *FAST)
    np.testing.assert_array_equal(load("a.restored.png"), load("b.png"))
    assert repaired[30].mean() > photo(size=size)[30].mean() / 2
    assert json.loads(Path("a.restored.png.report.json").read_text())["filled"] == 3 * wanted.sum()
    # The new page starts from that mask, and does not save over it.
    np.testing.assert_array_equal(download(visit()), wanted)
    assert arguments(tab)[-1] == "a.drawn1.mask.png"


@pytest.mark.xfail(
    raises=AssertionError,
    strict=True,
    reason="the command names the first file, not its numbered successor",
)
def test_the_command_uses_the_mask_that_was_saved_last(visit, command):
    command("mask", save(Path("a.png")), "--mask", "rows:2", *PAGE)
    tab = visit()
    for row in (8, 16):
        drag(tab, (24, 32), "r", (3, row))
        saved = download(tab)
    np.testing.assert_array_equal(load(arguments(tab)[-1]), saved)


def test_by_keyboard_alone_in_a_narrow_window(visit, command):
    command("mask", save(Path("a.png")), "--mask", "rows:2", *PAGE)
    tab = visit(width=320)
    assert tab.evaluate("document.documentElement.scrollWidth") <= 320
    for _ in range(20):
        tab.keyboard.press("Tab")
        if tab.evaluate("document.activeElement.id") == "canvas":
            break
    to_corner = ["Shift+ArrowUp"] * 2 + ["Shift+ArrowLeft"] * 2
    keys = "ArrowDown ArrowDown r Shift+Space Shift+ArrowDown Space x ArrowDown Enter ArrowRight Enter"
    for key in [*to_corner, *keys.split(), "Control+z", "Control+Shift+z"]:
        tab.keyboard.press(key)
    tab.fill("#numbers", "columns:30-31")
    tab.keyboard.press("Enter")
    wanted = np.zeros((24, 32), bool)
    wanted[12] = wanted[13, :2] = wanted[:, 30:] = True
    np.testing.assert_array_equal(download(tab), wanted)
    tab.click("#replace-command code")
    assert (
        tab.evaluate("String(getSelection())")
        == "trnnm inpaint a.png --preview look.html --mask a.drawn.mask.png"
    )


def test_the_slider_the_overlay_the_difference_and_the_zoom(visit, command):
    size = (24, 32)
    samples = np.full((*size, 3), (10, 200, 90), np.uint8)
    samples[5:7] = 0
    command("inpaint", save(Path("a.png"), samples), *QUICK_FLAGS, *PAGE)
    tab, black, green = visit(), (0, 0, 0), (10, 200, 90)
    assert colours(tab, size, (8, 5), (24, 5), (8, 7)) == [black, green, green]
    tab.fill("#split", "95")
    assert colours(tab, size, (24, 5)) == [black]
    tab.check("#overlay")
    (red, _, blue), beside = colours(tab, size, (24, 5), (24, 7))
    assert min(red, blue) > 100 and beside == green
    tab.uncheck("#overlay")
    tab.select_option("#view", "difference")
    same, taken = colours(tab, size, (8, 12), (8, 5))
    assert same == pytest.approx((128, 128, 128), abs=1) and taken[1] == 0
    tab.mouse.move(*on_screen(tab, size, 8, 6))
    zoom = tab.inner_text("#zoom")
    tab.mouse.wheel(0, -150)
    expect(tab.locator("#zoom")).not_to_have_text(zoom)
    assert readout(tab, size, 8, 6).startswith("x 8 y 6 missing")  # The pixel under the pointer stays there.
    drag(tab, size, "p", (8, 6), (14, 12))
    assert readout(tab, size, 14, 12).startswith("x 8 y 6 ")


@pytest.mark.parametrize(
    ("dtype", "base", "step"), [("uint16", 40000, 1), ("float32", 0.1, 1e-6), ("int64", -(2**40), 1)]
)
def test_deep_values_are_shown_and_stretched_as_they_are(visit, command, dtype, base, step):
    size = (24, 32)
    samples = (base + step * np.indices(size)[1]).astype(dtype)
    samples[-1] = 0  # Beside this, the ramp is far less than one level of 256.
    tifffile.imwrite("a.tif", samples)
    command("inpaint", "a.tif", *QUICK_FLAGS, *PAGE)
    tab, after = visit(), tifffile.imread("a.restored.tif")
    assert readout(tab, size, 7, 5) == f"x 7 y 5 missing before {samples[5, 7]!s} after {after[5, 7]!s}"
    tab.fill("#black", str(samples[0, 4]))
    tab.fill("#white", str(samples[0, 9]))
    shown = [red for red, _, _ in colours(tab, size, *((x, 12) for x in range(3, 11)))]
    assert shown == pytest.approx([0, 0, 51, 102, 153, 204, 255, 255], abs=2)


def test_a_video_shows_its_own_samples(visit, command):
    make_video(Path("a.mkv"), "-c:v", "ffv1", "-pix_fmt", "yuv420p", frames=20)
    command("mask", "a.mkv", "--mask", "box:4,4,6,6", "--frames", "11-12", *PAGE)
    tab = visit()
    assert tab.input_value("#frame") == "11" and "of the 20 frames" in tab.inner_text("#left-out")
    frame = np.frombuffer(decoded("a.mkv"), np.uint8).reshape(20, -1)[11]
    y, (u, v) = frame[:768].reshape(24, 32), frame[768:].reshape(2, 12, 16)
    assert readout(tab, (24, 32), 9, 5) == f"x 9 y 5 missing value Y={y[5, 9]} U={u[2, 4]} V={v[2, 4]}"
    assert arguments(tab)[2:4] == ["--frames", "11-12"] and not tab.inner_text("#losses")


def test_gaps_that_differ_are_amended_and_not_replaced(visit, command):
    clip = panning_clip(4).astype(np.float32)
    clip[1, 8] = clip[2, 15, :, 0] = np.nan
    with h5py.File("a.h5", "w") as file:
        file["other"], file["it's"] = np.zeros((4, 4)), np.moveaxis(clip, 3, 1)
    options = ["--variable", "it's", "--axes", "TCYX", "--mask", "nodata", "--no-classes", "-o", "b.npy"]
    command("inpaint", "a.h5", *options, *FAST, *PAGE)
    tab, first = visit(), json.loads(Path("b.npy.report.json").read_text())
    assert all(f"differ between {what}" in tab.inner_text("#losses") for what in ("frames", "channels"))
    drag(tab, (24, 32), "c", (3, 3))
    drag(tab, (24, 32), "e", (20, 8))
    tab.fill("#folder", "my masks")
    added, erased = (download(tab, f"#save-{what}", "my masks") for what in ("added", "erased"))
    assert (added.sum(), erased.sum()) == (24, 25)

    command(*arguments(tab, "#amend-command"))
    second = json.loads(Path("b.npy.report.json").read_text())
    changes = {"add_mask": ["my masks/a.added.mask.png"], "protect": ["my masks/a.erased.mask.png"]}
    assert second["settings"] == first["settings"] | changes
    assert second["filled"] == ((np.isnan(clip) | added[..., None]) & ~erased[..., None]).sum()


def test_the_command_keeps_the_methods_options(visit, command):
    for index, frame in enumerate(panning_clip(2, 16, 16)):
        save(Path(f"frames/{index}.png"), frame)
    method = [
        "--shape",
        "4x4x4x4x6",
        "--alpha",
        "1,2,1,1,1",
        "--tol",
        "0",
        "--max-iter",
        "2",
        "--no-estimate",
    ]
    mask = ["--mask", "stripes", "--static", "--seed", "3", "--protect", "value:0,255,0", "--tolerance", "2"]
    command("inpaint", "frames", "--sequence", *method, *mask, "--report", "r.json", *PAGE)
    first = json.loads(Path("r.json").read_text())
    download(tab := visit())
    command(*arguments(tab))
    second = json.loads(Path("r.json").read_text())
    changed = {key for key, value in first["settings"].items() if second["settings"][key] != value}
    assert changed == {"mask", "static", "seed", "missing_rate", "stripes", "stripe_width"}
    assert (second["filled"], second["output"]) == (first["filled"], first["output"])


@pytest.mark.parametrize(
    "name", ["-a 'b' \"$(c)\" !é.png", "x</script><img src=x onerror=alert(1)><!--.png", "a\r\n\udcff'.png"]
)
def test_names_stay_text_and_survive_the_shell(visit, command, name):
    save(Path(name))
    command("inpaint", f"./{name}", "--output=-o.png", *QUICK_FLAGS, *PAGE, "-q")
    tab, first = visit(), load("-o.png")
    assert tab.locator("img").count() == 0 and name[:1] in tab.text_content("h1")
    download(tab)
    Path("-o.png").unlink()
    command(*arguments(tab), "-q")
    np.testing.assert_array_equal(load("-o.png"), first)


def test_the_policy_forbids_what_is_not_in_the_page(browser, command):
    command("mask", save(Path("a.png")), "--mask", "rows:2", *PAGE)
    tab = browser.new_page()
    tab.goto(Path("look.html").absolute().as_uri())
    load_beside = """() => new Promise((done) => {
        document.addEventListener("securitypolicyviolation", (event) => done(event.effectiveDirective));
        Object.assign(new Image(), {src: "a.png", onload: () => done("loaded")});
    })"""
    assert tab.evaluate(load_beside) == "img-src"
    assert tab.get_attribute("[http-equiv]", "content").startswith("default-src 'none'; img-src data:; style")


def test_findings_lead_to_their_place_and_frame(visit, command):
    clip = panning_clip(3, 96, 128)
    clip[2, 70] = 0
    clip[0, 20:22] = 255
    np.save("a.npy", clip)
    command("mask", "a.npy", "--protect", "rows:20-21", *PAGE)
    tab = visit()
    tab.locator("#findings button", has_text="rows 20–21").filter(has_text="left alone").press("Enter")
    expect(tab.locator("#readout")).to_contain_text("known\nvalue R=255")
    assert tab.input_value("#frame") == "0"
    tab.locator("#findings button", has_text="row 70").click()
    expect(tab.locator("#readout")).to_contain_text("y 70  missing")
    assert tab.input_value("#frame") == "2"


def test_a_huge_input_keeps_its_thin_lines_and_a_full_size_mask(visit, command):
    size = (60, 50_001)
    samples = np.random.default_rng(0).integers(120, 136, size, np.uint8)
    samples[33] = samples[:, 25_002] = 100
    np.save("a.npy", samples)
    command("mask", "a.npy", "--mask", "box:50000,59,1,1", *PAGE)
    assert Path("look.html").stat().st_size < samples.size / 5
    tab = visit()
    assert "Of every 4 rows" in tab.inner_text("#left-out")
    tab.focus("canvas")
    for key in ["ArrowDown", "r", "Space", "c", "Space"]:  # from the middle
        tab.keyboard.press(key)
    assert tab.inner_text("#readout").split() == ["x", "25002", "y", "33", "missing", "value", "100"]
    wanted = samples == 100
    wanted[-1, -1] = True
    np.testing.assert_array_equal(download(tab), wanted)


def test_a_mask_too_large_for_the_page_is_amended(visit, command, monkeypatch):
    monkeypatch.setattr(viewer, "MASK_BYTES", 10)
    command("mask", save(Path("a.png")), "--mask", "pixels", *PAGE)
    tab = visit()
    assert "only your changes" in tab.inner_text("#left-out") and not tab.is_visible("#save")
    drag(tab, (24, 32), "r", (3, 3))
    assert download(tab, "#save-added").sum() == 32
    assert arguments(tab, "#amend-command")[2:4] == ["--mask", "pixels"]


def test_a_batch_puts_failures_and_the_worst_first(visit, command, monkeypatch):
    monkeypatch.setattr(batch, "MOST_CARDS", 2)
    random = np.random.default_rng(0)
    for name, noise in {"calm": 2, "<i>rough": 40, "middling": 10, "done": 1}.items():
        save(Path(f"in/{name}.png"), random.normal(128, noise, (48, 64)).clip(0, 255).astype(np.uint8))
    Path("in/torn.png").write_bytes(Path("in/calm.png").read_bytes()[:60])
    save(Path("out/done.png"))
    flags = ["--mask", "rows:5-6", "--method", "smooth", "--skip-existing", "--preview", "in/all.html"]
    command("inpaint", "in", "-o", "out", "--jobs", 1, *flags, status=1)
    tab = visit("in/all.html", width=320)
    names = ["torn", "<i>rough", "middling", "done"]
    assert tab.locator("h3").all_inner_texts() == [f"in/{name}.png" for name in names]
    assert "first 2 of 3 inputs" in tab.inner_text("main") and "corrupt" in tab.inner_text(".failed")
    assert tab.evaluate("[...document.images].map((image) => image.naturalWidth)") == [64] * 4
    assert tab.evaluate("document.documentElement.scrollWidth") <= 320
    assert "thumbnails" not in json.loads(Path("out/calm.png.report.json").read_text())
    command(*arguments(tab, "article.ok >> nth=0 >>"))
    assert visit("i_rough.look.html").inner_text("h1") == "in/<i>rough.png"


@pytest.mark.parametrize("name", ["inpaint", "mask"])
def test_the_page_replaces_no_input_and_is_not_left_by_a_failure(command, name):
    content = save(Path("a.html"), format="PNG").read_bytes()
    assert "would replace" in command(name, "a.html", "--preview", "./a.html", status=2).err
    command(name, "a.html", "--mask", "rows:99", *PAGE, status=3)
    command(name, "a.html", "--preview", "nowhere/look.html", status=4)
    assert tree(".") == ["a.html"] and Path("a.html").read_bytes() == content


def test_a_mask_can_be_previewed_as_a_picture(command):
    command("mask", save(Path("a.png"), np.zeros((256, 256), np.uint8)), "-m", "rows:7", "--preview", "p.png")
    assert (load("p.png") == mask_preview.MASK_COLOUR).all(axis=2).sum() == 256
