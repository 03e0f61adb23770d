"""Long work says how far it has come, and other work says nothing."""

import io
import sys

import pytest
from api.samples import make_model
from api.tasks import scale

from hqte._util import progress as _progress
from hqte._util.parallel import map_tasks
from hqte.simulation import monte_carlo


class Terminal(io.StringIO):
    def isatty(self):
        return True


def watch(monkeypatch, stream=Terminal, delay=0):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(_progress, "SECONDS_BEFORE_BAR", delay)
    return sys.stderr.getvalue


def tasks(progress):
    map_tasks(scale, 1, range(3), n_jobs=1, progress=progress, description="Work")


def one_fit(progress):
    make_model().fit(progress=progress)


@pytest.mark.parametrize(("work", "text"), [(tasks, "Work"), (one_fit, "selecting columns")])
@pytest.mark.parametrize(
    ("stream", "progress", "delay", "shown"),
    [
        (io.StringIO, True, 60, True),
        (Terminal, False, 0, False),
        (Terminal, "auto", 0, True),
        (Terminal, "auto", 60, False),
        (io.StringIO, "auto", 0, False),
    ],
)
def test_a_bar_shows_when_asked_or_on_long_watched_work(
    monkeypatch, work, text, stream, progress, delay, shown
):
    output = watch(monkeypatch, stream, delay)
    work(progress)
    assert text in output() if shown else not output()


def test_the_published_recipe_names_each_level(monkeypatch):
    output = watch(monkeypatch)
    make_model().fit([0.25, 0.5], method="published")
    assert "lasso of the control arm at tau = 0.25" in output()
    assert "weights of the treated arm at tau = 0.5" in output()


def test_a_further_profile_shows_only_its_own_stages(monkeypatch):
    results = make_model().fit()
    output = watch(monkeypatch)
    results.at({"x": 1})
    assert "balancing the treated arm" in output()
    assert "selecting" not in output()


def test_counted_tasks_do_not_show_their_stages(monkeypatch):
    output = watch(monkeypatch)
    make_model().fit(z=[{"x": x} for x in range(3)], cov_type="bootstrap", cov_kwds={"reps": 12})
    assert output().count("standardising") == 1
    assert output().count("balancing the treated arm") == 1  # the first profile fits the models
    assert "Profiles" in output()
    assert "Bootstrap" in output()

    output = watch(monkeypatch)
    monte_carlo("homoscedastic-sparse-1-sparse", 400, 10, reps=2)
    assert "Draws" in output()
    assert "Fitting" not in output()


def test_an_interrupted_fit_leaves_no_bar_behind(monkeypatch):
    output = watch(monkeypatch)
    with pytest.raises(KeyboardInterrupt), _progress.showing_stages(True):
        raise KeyboardInterrupt
    before = output()
    one_fit(False)
    assert output() == before
