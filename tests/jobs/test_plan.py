"""Which files a batch takes, where they go, and what it refuses before any work."""

from pathlib import Path

import pytest
from jobs_support import save
from loky import cpu_count

from trnnm_cli.errors import InputError, OutputError, UsageError
from trnnm_cli.jobs.job import Options
from trnnm_cli.jobs.page.document import SIGNATURE
from trnnm_cli.jobs.plan import Request, for_cluster, plan
from trnnm_cli.jobs.workers import Resources


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def make(*names):
    for name in names:
        save(Path(name), format=None if name.endswith((".jpg", ".tif")) else "png")


def planned(*inputs, mask="auto", **options):
    return plan(Request([*inputs], Options.from_keywords(mask=mask), **options))


def inputs_of(*inputs, **options):
    return [str(job.input) for job in planned(*inputs, **options).jobs]


def test_a_folder_gives_its_pictures_once_and_in_natural_order():
    make("in/a10.png", "in/a2.PNG", "in/notes.txt", "in/deeper/b.png")
    assert inputs_of("in", "in/../in/a10.png") == ["in/a2.PNG", "in/a10.png"]
    assert "in/notes.txt" in planned("in").warnings[0]


def test_earlier_outputs_masks_and_hidden_files_are_not_inputs():
    make("in/a.png", "in/a.restored.png", "in/a.restored.png.report.json", "in/a.mask.png", "in/.b.png")
    make("in/fixed.png", "in/fixed.png.report.json", "in/clip.restored/1.png", "in/.git/c.png")
    make("in/out/a.png", "in/holes.png")
    Path("in/loop").symlink_to(Path.cwd())
    assert inputs_of("in", output="in/out", mask="in/holes.png", recursive=True) == ["in/a.png"]


def test_masks_pair_by_stem_in_the_mirrored_folder_or_at_the_top():
    make("in/a.jpg", "in/sub/a.png", "in/sub/b.png", "masks/a.png", "masks/sub/a.tif", "masks/b.mask.png")
    jobs = planned("in", mask="masks", recursive=True).jobs
    assert [job.options.mask.mask for job in jobs] == ["masks/a.png", "masks/sub/a.tif", "masks/b.mask.png"]


@pytest.mark.parametrize(
    ("inputs", "options", "message"),
    [
        (["in/a.png", "in/a.jpg"], {}, r"in/a.png and .*in/a.jpg would both go to in/a.restored.png"),
        (["in/a.png", "other/a.png"], {"output": "out"}, "both go to out/a.png"),
        (["in/a.png", "in/a.restored.png"], {}, "would replace in/a.restored.png"),
        (["in/a.png", "in/a.tif"], {"output": "other", "mask": "other"}, "would replace other/a.png"),
        (["in/a.png", "in/a.tif"], {"output": "out.png"}, "is one file"),
        (["in/a.png", "in/a.tif"], {"output": "-"}, "is one file"),
        (["in/a.png", "-"], {"output": "out"}, "pipe"),
    ],
)
def test_clashes_are_refused(inputs, options, message):
    make("in/a.png", "in/a.jpg", "in/a.tif", "in/a.restored.png", "other/a.png")
    with pytest.raises(UsageError, match=message):
        planned(*inputs, **options)


def test_skip_existing_drops_earlier_outputs_that_a_shell_pattern_matched():
    make("a.jpg", "a.restored.png", "b.restored.png")
    assert inputs_of(*sorted(Path().iterdir()), skip_existing=True) == ["a.jpg", "b.restored.png"]


def test_the_output_folder_is_made_or_refused_before_any_work():
    make("in/a.png")
    planned("in", output="new/out")
    assert Path("new/out").is_dir()
    with pytest.raises(OutputError, match="cannot write"):
        planned("in", output="in/a.png/out")


def test_one_stem_with_two_kinds_of_output_is_no_clash():
    make("in/a.png", "in/a.tif")
    assert len(inputs_of("in")) == 2


def test_a_folder_without_inputs_is_an_error():
    make("in/deeper/a.png")
    with pytest.raises(InputError, match="--recursive"):
        planned("in")


def test_a_cluster_gets_absolute_paths(tmp_path):
    make("in/a.png", "masks/a.png", "truth.png")
    options = Options.from_keywords(mask="masks", reference="truth.png")
    (job,) = plan(for_cluster(Request(["in"], options, "out/", "look/"))).jobs
    paths = [job.input, job.output.path, job.preview.path, *job.options.side_inputs]
    assert [path.is_relative_to(tmp_path) for path in paths] == [True] * 5


@pytest.mark.parametrize(("jobs", "threads"), [(None, None), (1, None), (None, 1)])
@pytest.mark.parametrize("tasks", [1, 1000])
def test_workers_and_threads_share_the_allowed_cpus(jobs, threads, tasks):
    workers, each = Resources(jobs).share_cores(tasks, threads)
    assert workers * each == (1 if threads and tasks == 1 else cpu_count())


def test_a_page_is_never_an_input():
    make("in/a.png", "in/b.png")
    Path("in/look.html").write_bytes(SIGNATURE)
    for inputs in (["in"], ["in/a.png", "in/b.png", "in/look.html"]):
        made = plan(Request(inputs, Options(), preview="in/look.html"))
        assert [job.input.name for job in made.jobs] == ["a.png", "b.png"]
        assert (made.batch_page, made.warnings) == (Path("in/look.html"), [])


def test_a_batchs_page_replaces_no_input():
    make("a.png", "b.html")
    with pytest.raises(UsageError, match="would replace"):
        plan(Request(["a.png", "b.html"], Options(), preview="b.html"))


@pytest.mark.parametrize("inputs", [["in"], ["in/a.png", "in/a_mask.png", "in/b.jpg", "in/b_mask001.png"]])
def test_masks_beside_their_pictures_are_paired_and_are_not_inputs(inputs):
    make("in/a.png", "in/a_mask.png", "in/b.jpg", "in/b_mask001.png")
    pairs = {job.input.name: job.options.side_inputs[0].name for job in planned(*inputs, mask="in").jobs}
    assert pairs == {"a.png": "a_mask.png", "b.jpg": "b_mask001.png"}


@pytest.mark.parametrize(("input", "mask"), [("in", "in"), ("in/a.png", "in/../in/a.png")])
def test_no_input_is_its_own_mask(input, mask):
    make("in/a.png")
    (report,) = planned(input, mask=mask).run(Resources(jobs=1), lambda _: None)
    assert "its own mask" in report.error


@pytest.mark.parametrize("name", ["a.fits.gz", "a.FITS.fz", "a.fz"])
def test_a_compressed_fits_file_is_found_and_keeps_its_released_output_name(name):
    make(f"in/{name}")
    (job,) = planned("in").jobs
    assert job.output.path == Path(f"in/{name.rpartition('.')[0]}.restored")
