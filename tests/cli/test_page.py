"""`--preview look.html`, in a real browser: look, draw, save, and repair with what was saved."""

import base64
import json
import signal
import sys
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from jobs_support import (
    ENDLESS_FLAGS,
    QUICK_FLAGS,
    decoded,
    load,
    make_video,
    panning_clip,
    running,
    save,
    tree,
    wait_for,
)
from page_support import (
    across_the_canvas,
    arguments,
    colours,
    downloaded,
    drag,
    firefox,
    on_screen,
    page_data,
    program,
    readout,
    typed,
    words_of,
)
from PIL import Image
from playwright.sync_api import expect, sync_playwright
from support import photo

from trnnm_cli.core import blocks
from trnnm_cli.jobs.page import batch, document, mask_preview, recorder, viewer

FAST = ["--method", "smooth", "--no-estimate"]
PAGE = ["--preview", "look.html"]
SIZE = (24, 32)


@pytest.fixture(scope="module")
def downloads(tmp_path_factory):
    return tmp_path_factory.mktemp("my downloads")


@pytest.fixture(scope="module")
def tab(tmp_path_factory, downloads):
    """One for all tests, since a new one costs more than most of them. Chromium names the downloads."""
    chromium, profile = program("chromium", "chromium-browser"), tmp_path_factory.mktemp("chromium")
    (profile / "Default").mkdir()
    preferences = {
        "download": {"default_directory": str(downloads)},
        "download_bubble": {"partial_view_enabled": False},
    }
    (profile / "Default/Preferences").write_text(json.dumps(preferences))
    with sync_playwright() as playwright:
        no_gpu = ["--disable-gpu", "--disable-software-rasterizer"]  # Imitating one is slow.
        context = playwright.chromium.launch_persistent_context(
            profile, executable_path=chromium, args=no_gpu
        )
        tab = context.pages[0]
        context.new_cdp_session(tab).send("Browser.setDownloadBehavior", {"behavior": "default"})
        tab.on("dialog", lambda dialog: dialog.accept())
        yield tab


@pytest.fixture
def save_drawing(tab, downloads):
    """Saves by the shortcut. Returns the masks in the download folder that the page's command names."""

    def names():
        tab.wait_for_selector("#status a")
        return tab.locator("#status a").all_inner_texts()

    def save_drawing():
        if tab.input_value("#folder") != str(downloads):
            tab.fill("#folder", str(downloads))
        return downloaded(downloads, lambda: tab.keyboard.press("Control+s"), names)

    return save_drawing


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
        tab.set_viewport_size({"width": width, "height": 560})
        tab.goto(Path(name).absolute().as_uri())
        tab.wait_for_selector("main:not([aria-busy])")
        return tab

    yield visit
    for event, listener in listeners.items():
        tab.remove_listener(event, listener)
    assert faults == []


def warns_on_leaving(tab):
    return not tab.evaluate("dispatchEvent(new Event('beforeunload', {cancelable: true}))")


def test_draw_save_and_repair_a_rotated_photo(visit, command, save_drawing):
    size = (40, 60)
    upright = photo(size=size)
    upright[30] = upright[:, 50] = 0
    exif = Image.Exif()
    exif[0x0112] = 6
    save(Path("a.png"), np.rot90(upright), exif=exif)
    command("inpaint", "a.png", "--mask", "rows:4-6", *FAST, *PAGE)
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
    save_drawing()

    command(*arguments(tab))
    repaired = np.rot90(load("a.restored.png"), -1)
    np.testing.assert_array_equal(repaired[~wanted], upright[~wanted])
    assert repaired[30].mean() > photo(size=size)[30].mean() / 2
    assert json.loads(Path("a.restored.png.report.json").read_text())["filled"] == 3 * wanted.sum()


def test_repeated_saves_and_rounds_lose_nothing(visit, command, save_drawing, downloads):
    samples = np.full(SIZE, 100, np.uint8)
    samples[[2, 8, 12, 16, 20]] = 0
    command("inpaint", save(Path("rounds.png"), samples), "--mask", "rows:2", "--no-classes", *FAST, *PAGE)

    def still_black():
        command(*arguments(tab))
        return (load("rounds.restored.png") == 0).sum(axis=1)[[2, 8, 12, 16, 20]].tolist()

    tab = visit()
    drag(tab, SIZE, "r", (3, 8))
    save_drawing()
    drag(tab, SIZE, "r", (3, 12))
    drag(tab, SIZE, "e", (10, 2))
    assert warns_on_leaving(tab) and not tab.is_visible("#command code")
    save_drawing(), save_drawing()
    assert len(list(downloads.glob("rounds.*(1).png"))) == 2 and not warns_on_leaving(tab)
    assert still_black() == [5, 0, 0, 32, 32]

    visit()
    assert tab.input_value("#folder") == str(downloads)
    assert readout(tab, SIZE, 10, 2).startswith("x 10 y 2 kept")
    drag(tab, SIZE, "r", (3, 16))
    drag(tab, SIZE, "x", (8, 2), (9, 2))
    save_drawing()
    assert still_black() == [3, 0, 0, 0, 32]

    visit()
    drag(tab, SIZE, "r", (3, 20))
    drag(tab, SIZE, "r", (3, 2))
    assert list(save_drawing()) == ["marked"]
    assert still_black() == [0, 0, 0, 0, 0]


def test_by_keyboard_alone_in_a_narrow_window(visit, command, save_drawing):
    command("mask", save(Path("a.png")), "--mask", "rows:2", *PAGE)
    tab = visit(width=320)
    assert tab.evaluate("document.documentElement.scrollWidth") <= 320
    for _ in range(20):
        tab.keyboard.press("Tab")
        if tab.evaluate("document.activeElement.id") == "canvas":
            break
    to_corner = ["Shift+ArrowUp"] * 2 + ["Shift+ArrowLeft"] * 2
    keys = "ArrowDown ArrowDown r Shift+Space Shift+ArrowDown Space x ArrowDown Enter ArrowRight Enter"
    for key in [*to_corner, *keys.split(), "Control+z", "Control+Shift+z", "e"]:
        tab.keyboard.press(key)
    typed(tab, "columns:30-31")  # with the eraser
    typed(tab, "rows:12")
    tab.keyboard.press("Control+z")
    marked, erased = np.zeros((2, *SIZE), bool)
    marked[12, :30] = marked[13, :2] = erased[2] = True
    np.testing.assert_equal(save_drawing(), {"marked": marked, "erased": erased})
    tab.click("#command code")
    assert words_of(tab.evaluate("String(getSelection())"))[:4] == ["inpaint", "a.png", "--mask", "rows:2"]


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
    tab.focus("#view")
    tab.keyboard.press("Shift+V")  # Shortcuts work while a list has the focus.
    same, taken = colours(tab, size, (8, 12), (8, 5))
    assert same == pytest.approx((128, 128, 128), abs=1) and taken[1] == 0
    tab.mouse.move(*on_screen(tab, size, 8, 6))
    zoom = tab.inner_text("#zoom")
    tab.mouse.wheel(0, -150)
    expect(tab.locator("#zoom")).not_to_have_text(zoom)
    assert readout(tab, size, 8, 6).startswith("x 8 y 6 missing")  # The pixel under the pointer stays there.
    drag(tab, size, "p", (8, 6), (14, 12))
    assert readout(tab, size, 14, 12).startswith("x 8 y 6 ")


@pytest.mark.parametrize(("dtype", "base", "step"), [("float32", 0.1, 1e-6), ("int64", -(2**40), 1)])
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


def test_levels_of_a_deep_clip_with_a_lost_frame(visit, command):
    clip = np.broadcast_to(1000 + 100 * np.indices(SIZE)[1][..., None], (3, *SIZE, 2)).astype(np.uint16)
    clip[1] = 1
    np.save("a.npy", clip)
    command("inpaint", "a.npy", "--axes", "TYXC", "--mask", "value:1", "--no-classes", *FAST, *PAGE)
    tab = visit()

    def grey():
        return colours(tab, SIZE, (20, 12))[0][0]

    assert tab.input_value("#frame") == "1" and grey() == pytest.approx(255 * 20 / 31, abs=3)
    tab.fill("#black", "2900")
    tab.select_option("#channel", "1")
    assert grey() == pytest.approx(255 / 12, abs=3)
    tab.fill("#black", "")
    assert grey() == pytest.approx(255 * 20 / 31, abs=3)


def test_a_video_shows_its_damaged_frames_and_its_own_samples(visit, command):
    make_video(Path("a.mkv"), "-c:v", "ffv1", "-pix_fmt", "yuv420p", frames=20)
    command("mask", "a.mkv", "--mask", "box:4,4,6,6", "--frames", "2,6,9,12,13,17", *PAGE)
    tab = visit()
    held = tab.locator("#frame option").all_inner_texts()
    assert len(held) == 16 and list(filter(str.isdigit, held)) == ["2", "6", "9", "12", "13", "17"]
    assert tab.input_value("#frame") == "2" and "of the 20 frames" in tab.inner_text("#left-out")
    frame = np.frombuffer(decoded("a.mkv"), np.uint8).reshape(20, -1)[2]
    y, (u, v) = frame[:768].reshape(24, 32), frame[768:].reshape(2, 12, 16)
    assert readout(tab, SIZE, 9, 5) == f"x 9 y 5 missing value Y={y[5, 9]} U={u[2, 4]} V={v[2, 4]}"


def test_a_drawing_spares_other_frames_channels_and_the_border(visit, command, save_drawing):
    size = (80, 160)
    clip = panning_clip(3, *size).astype(np.float32)
    clip[:, :, :70] = clip[1, 8] = clip[2, 15, :, 0] = np.nan
    with h5py.File("a.h5", "w") as file:
        file["other"], file["it's"] = np.zeros((4, 4)), np.moveaxis(clip, 3, 1)
    options = ["--variable", "it's", "--axes", "TCYX", "--mask", "nodata", "--no-classes", "-o", "b.npy"]
    command("inpaint", "a.h5", *options, *FAST, *PAGE)
    tab, first = visit(), json.loads(Path("b.npy.report.json").read_text())
    tab.select_option("#view", "difference")
    assert colours(tab, size, (100, 8)) == [mask_preview.MASK_COLOUR]  # A gap that had no value.
    drag(tab, size, "r", (100, 40))
    drag(tab, size, "e", (120, 8))
    masks = save_drawing()
    assert (masks["marked"].sum(), masks["erased"].sum()) == (90, 5)

    command(*arguments(tab))
    second = json.loads(Path("b.npy.report.json").read_text())
    changed = {key for key, value in first["settings"].items() if second["settings"][key] != value}
    assert changed == {"add_mask", "protect"}
    assert second["filled"] == first["filled"] + 90 * 3 * 3 - 5 * 3


def test_a_drawing_can_confine_a_search(visit, command, save_drawing):
    samples = np.random.default_rng(0).integers(98, 103, (48, 64), np.uint8)
    samples[10, 10] = samples[30, 50] = 255
    samples[40] = 0  # The run finds this row, and must go on filling it.
    command("inpaint", save(Path("a.png"), samples), "--no-classes", *FAST, *PAGE)
    tab = visit()
    tab.select_option("#use", "specks")
    drag(tab, samples.shape, "x", (5, 5), (15, 15))
    assert readout(tab).startswith("x 15 y 15 searched")
    save_drawing()
    command(*arguments(tab))
    wanted = np.zeros(samples.shape, bool)
    wanted[10, 10] = wanted[40] = True
    np.testing.assert_array_equal(abs(load("a.restored.png") - samples.astype(int)) > 9, wanted)

    typed(visit(), "box:50,30,1,1")  # Later marks count outside that area too.
    save_drawing()
    command(*arguments(tab))
    wanted[30, 50] = True
    np.testing.assert_array_equal(abs(load("a.restored.png") - samples.astype(int)) > 9, wanted)


def test_the_command_keeps_the_methods_options(command):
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
    command(*page_data("look.html")["commands"]["fill"][1:])
    second = json.loads(Path("r.json").read_text())
    assert (second["settings"], second["output"]) == (first["settings"], first["output"])


@pytest.mark.parametrize(
    ("shell", "name"),
    [
        ("bash", "x</script><img src=x onerror=alert(1)><!--\r\n\udcff'$(c)!.png"),
        ("zsh", "-a 'b' \"$(c)\" !é^#~=*\n.png"),
        ("pwsh", "-a 'b' \u2019 $(c) `d @é;,.png"),
    ],
    ids=lambda value: value if value.isalpha() else "",
)
def test_names_stay_text_and_survive_the_shell(visit, command, save_drawing, monkeypatch, shell, name):
    program(shell)
    monkeypatch.setattr(document, "SHELL", "powershell" if shell == "pwsh" else "posix")
    save(Path(name))
    command("inpaint", f"./{name}", "--output=-o.png", *QUICK_FLAGS, "--frames", "0,00", *PAGE, "-q")
    tab = visit()
    assert tab.locator("img").count() == 0 and name[:1] in tab.text_content("h1")
    typed(tab, "rows:9")
    save_drawing()
    tab.fill("#folder", "~/it's here")
    *words, mask = arguments(tab, shell=shell)
    assert Path(words[1]) == Path(name) and {"--output=-o.png", "0,00"} < set(words)
    assert Path(mask) == Path.home() / "it's here" / tab.inner_text("#status a")


def test_in_firefox(command, tmp_path):
    samples = np.full(SIZE, 100, np.uint8)
    samples[[2, 8, 12]] = 0
    command("inpaint", save(Path("a.png"), samples), "--mask", "rows:2", "--no-classes", *FAST, *PAGE)
    folder = tmp_path / "downloads"
    folder.mkdir()
    with firefox(folder) as send:

        def texts(selector):
            script = "return [...document.querySelectorAll(arguments[0])].map((one) => one.textContent)"
            wait_for(lambda: send("ExecuteScript", script=script, args=[selector]))
            return send("ExecuteScript", script=script, args=[selector])

        def press(selector, keys):
            (element,) = send("FindElement", using="css selector", value=selector).values()
            send("ElementSendKeys", id=element, text=keys)

        send("Navigate", url=Path("look.html").absolute().as_uri())
        texts("main:not([aria-busy])")
        press("canvas", "r ")  # the row in the middle
        assert texts("#readout")[0].split()[2:] == ["y", "12", "missing", "before", "0", "after", "0"]
        press("#numbers", "rows:8\ue007")  # WebDriver's Enter
        press("#folder", "downloads")
        downloaded(folder, lambda: press("#save", " "), lambda: texts("#status a"))
        command(*words_of(*texts("#command code")))
    assert (load("a.restored.png") == 100).all()


def test_the_policy_forbids_what_is_not_in_the_page(tab, command):
    command("mask", save(Path("a.png")), "--mask", "rows:2", *PAGE)
    tab.goto(Path("look.html").absolute().as_uri())
    load_beside = """() => new Promise((done) => {
        document.addEventListener("securitypolicyviolation", (event) => done(event.effectiveDirective));
        Object.assign(new Image(), {src: "a.png", onload: () => done("loaded")});
    })"""
    assert tab.evaluate(load_beside) == "img-src"
    assert tab.get_attribute("[http-equiv]", "content").startswith("default-src 'none'; img-src data:; style")


def test_findings_lead_to_their_place_and_frame(visit, command):
    clip = np.broadcast_to(np.indices((48, 64)).sum(axis=0), (18, 48, 64)).astype(np.float32)
    for index in range(18):
        clip[index, : 20 + index, 3 * index + 9] = np.nan
    np.save("a.npy", clip)
    command("inpaint", "a.npy", "--axes", "TYX", "--mask", "nodata", "--no-classes", *FAST, *PAGE)
    tab, yellow = visit(), lambda colour: colour[0] > colour[2] + 60
    assert tab.locator("#findings option:disabled").count() == 2  # Their frames are not in the page.
    for index in (2, 3):
        tab.keyboard.press("n")
        expect(tab.locator("#readout")).to_contain_text(f"x {3 * index + 9} ")
        assert tab.input_value("#frame") == str(index) and "missing before NaN" in readout(tab)
    # The column is bare and many pixels wide: transparent before, and filled after.
    line = across_the_canvas(tab)
    before, after = (line[len(line) * quarter // 4 - 4 :][:8] for quarter in (1, 3))
    assert set(before) == {(0, 0, 0)} and len(set(after)) == 1 and after[0][0] > 50
    assert any(map(yellow, line))
    tab.keyboard.press(".")
    expect(tab.locator("#readout")).to_contain_text("known")
    assert not any(map(yellow, across_the_canvas(tab)))


def test_on_a_thinned_picture_what_is_pink_is_filled(visit, command, save_drawing, monkeypatch):
    monkeypatch.setattr(mask_preview, "Budget", lambda: recorder.Budget(side=32))
    size = (64, 61)
    samples = np.random.default_rng(0).integers(120, 136, size, np.uint8)
    samples[20:22] = samples[33:35] = 0
    command("mask", save(Path("a.png"), samples), "--mask", "rows:40-41,50", *PAGE)
    tab = visit()
    assert "Of every 2 rows" in tab.inner_text("#left-out")
    assert [readout(tab, size, 8, y).split()[3::3] for y in (32, 35)] == [["33", "0"], ["34", "0"]]
    assert "partly missing" in readout(tab, size, 8, 50)
    drag(tab, size, "x", (10, 20), (15, 20))
    drag(tab, size, "x", (56, 60), (70, 70))
    drag(tab, size, "x", (-4, 0), (3, 3))
    for tool in "bcx":
        drag(tab, size, tool, (-6, 30))
    tab.check("#unmark")
    drag(tab, size, "r", (3, 40))
    marked, erased = np.zeros((2, *size), bool)
    marked[20:22, 10:16] = marked[60:, 56:] = marked[:4, :4] = erased[40:42] = True
    np.testing.assert_equal(save_drawing(), {"marked": marked, "erased": erased})


def test_a_mask_too_large_for_the_page_is_coarsened(command, monkeypatch):
    monkeypatch.setattr(viewer, "MASK_BYTES", 10)
    monkeypatch.setattr(mask_preview, "Budget", lambda: recorder.Budget(side=16))
    command("mask", save(Path("a.png"), np.zeros(SIZE, np.uint8)), "--mask", "rows:5", *PAGE)
    packed = zlib.decompress(base64.b64decode(page_data("look.html")["frames"][0]["masks"]))
    wanted = np.zeros((2, *SIZE), bool)
    wanted[0, 4:6] = True
    assert packed == np.packbits(wanted).tobytes()


def test_textured_protected_and_uncertain_samples_of_a_raster_in_blocks(visit, command, monkeypatch):
    size = (64, 700)
    monkeypatch.setattr(blocks, "LARGE_PIXELS", 0)
    monkeypatch.setattr(blocks, "WINDOW_BYTES", 100_000)
    masks = ["--mask", "box:600,20,24,24", "--add-mask", "columns:100-101", "--protect", "box:20,20,9,9"]
    save(Path("a.png"), np.tile(photo(size=(64, 100)), (1, 7, 1)))
    command("inpaint", "a.png", *masks, "--texture", "--effort", "fast", "--uncertainty", "e.npy", *PAGE)
    tab = visit()
    states = [readout(tab, size, x, 25).split()[4] for x in (612, 101, 24, 300)]
    assert states == ["textured", "missing", "kept", "known"]
    errors = np.load("e.npy")[25, 612]
    shown = [float(word.partition("=")[2]) for word in readout(tab, size, 612, 25).split()[-3:]]
    assert shown == pytest.approx(errors, rel=0.01)
    tab.select_option("#view", "uncertainty")
    filled, known = colours(tab, size, (606, 32), (300, 32))
    assert min(filled) > 20 and known == (0, 0, 0)


def test_the_page_says_as_much_about_destriping_as_the_terminal(visit, command):
    uneven = photo(size=(64, 96)) // 2 + np.random.default_rng(0).integers(0, 40, (96, 1), np.uint8)
    summary = command("inpaint", save(Path("a.png"), uneven), "--destripe", *QUICK_FLAGS, *PAGE).err
    text = visit().inner_text("dt:text('Evened out') + dd")
    assert "on average" in text and text in " ".join(summary.split())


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
    assert page_data("out/<i>rough.png.html")["name"] == "in/<i>rough.png"


@pytest.mark.skipif(sys.platform == "win32", reason="it sends a signal")
def test_an_interrupted_batch_has_a_page_of_what_was_finished(visit):
    for name in ("a/scan.png", "b/scan.png"):
        save(Path(name), np.zeros((8, 8), np.uint8))
    save(Path("c/scan.png"), photo())
    with running("inpaint", *"abc", "--jobs", "1", *ENDLESS_FLAGS, *PAGE) as process:
        assert all(b"Done" in process.stderr.readline() for _ in "ab")
        process.send_signal(signal.SIGINT)
        assert process.wait() == 130
    tab = visit()
    assert tab.inner_text("h1") == "Interrupted after 2 of 3 inputs" and not list(Path().glob(".trnnm*"))
    pages = [arguments(tab, f"article >> nth={index} >>")[-1] for index in (0, 1)]
    assert pages == ["a/scan.restored.png.html", "b/scan.restored.png.html"]
    assert "writes a/scan.restored.png again" in tab.text_content("details")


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
