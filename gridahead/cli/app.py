"""The command line. It imports nothing heavy until a job runs."""

import argparse
import gc
import io
import os
import sys
import textwrap
import threading
from collections.abc import Iterable, Sequence
from pathlib import Path

from gridahead.report.terminal import notes_on_stderr, printable
from gridcore.errors import GridaheadError, SettingsError, suggestion
from gridcore.io.bundled import bundled_names
from optimization.solvers.interrupts import SOLVER_THREAD


def _wrapped(key: str, choices: Iterable[str]) -> str:
    """Return the lines of help for a key that has many choices."""
    return textwrap.fill(
        ", ".join(choices), 80, initial_indent=f"  {key:<22}", subsequent_indent=" " * 24, break_on_hyphens=False
    )


_DATA_KEYS = """\
  data.path=FILE        CSV, TSV, xlsx, JSON or Parquet, or a glob of such files
  data.timezone=ZONE    and data.stamps=start|end, data.dayfirst=true|false and
                        data.units={COLUMN:kWh}, where the file does not say"""
_TRUST_KEY = "  trust=[pkg.Class]     your own networks, which the checkpoints may import"
_PLANNING_KEYS = f"""\
{_wrapped("case=NAME|FILE", ["your YAML file", *bundled_names("case")])}
  case.KEY=VALUE        change it, like case.devices.battery.capacity=20
  checkpoints=[...]     trained models; or forecast=FILE|perfect|naive
{_TRUST_KEY}
  scenarios=FILE        your own, in the form of scenarios.csv
  solver.gap=0.001      and solver.time_limit, in seconds"""
_VERBS = {
    "demo": (
        "train, backtest and schedule a case in one go",
        """\
  case=NAME|FILE        aargau, a metered site; your YAML file; default: feeder14
  day=DAY               the first day of the backtest; default: a week before
                        the readings end, and fixed for those two cases
  days=7                and gaps=skip, model.*, trainer.*, controller.*""",
    ),
    "inspect": ("read a series, and say what it holds and what was assumed", _DATA_KEYS),
    "train": (
        "train a model, and score it on unseen data",
        f"""\
  data=NAME             rts_pv (default), rts_wind or rts_load; or case=NAME|FILE
{_DATA_KEYS}
  data.targets=[...]    the columns to forecast
  data.known=[...]      columns that are available ahead
  data.kind=KIND        pv, wind, load or price
  data.holidays=DE-BY   and data.coordinates=[LAT,LON], both optional
  horizon=48h
  quantiles=[...]       default: 0.1 to 0.9
  model=NAME            cnn_lstm (default), cnn, lstm, cnn_lstm_paper or elm;
                        chronos (pretrained) or ensemble, with the extra chronos;
                        timegan or timevae; ppo, with a case; delay_lstm; sac
  model._target_=CLASS  a forecaster with your own network, like my_networks.Small
  system=NAME|FILE      what delay_lstm and sac simulate: pv_feeder or island
  delay=80ms            train delay_lstm on data or a case instead
  checkpoints=[...]     a forecaster to fine-tune, or those that a generator or agent uses
{_TRUST_KEY}
  resume=true           insist on going on from an earlier training in out
  split.validation=DAY  and split.test=DAY: where those periods begin
  seed=0                and model.*, trainer.*""",
    ),
    "forecast": (
        "forecast from trained checkpoints",
        f"  checkpoints=[...]\n{_TRUST_KEY}\n{_DATA_KEYS}\n"
        "  issued=TIME           default: after the last reading\n"
        "  quantiles=[...]       default: as in training",
    ),
    "evaluate": (
        "score forecasters and baselines on days that none has seen",
        f"""\
  checkpoints=[A,B]     the forecasters; {{NAME:A,NAME:B}} names them
{_TRUST_KEY}
{_DATA_KEYS}
  data.targets=[...]    default: the columns that all of them forecast
  case=NAME|FILE        in place of data
  day=DAY days=N        default: all days after their training and validation
  horizon=24h           default: the shortest of theirs
  every=24h             between forecasts; default: at all times of day
  quantiles=[...]       default: as in training""",
    ),
    "scenarios": (
        "draw weighted paths from trained checkpoints",
        f"""\
  checkpoints=[...]     forecasters; a generator alone gives new days
{_TRUST_KEY}
{_DATA_KEYS}
  issued=TIME           default: after the last reading
  case=NAME|FILE        and day=DAY: in place of data, what a plan would draw
  count=1000 keep=N     paths drawn, and kept (default: all)
  sampling=NAME         latin_hypercube (default) or monte_carlo
  reduction=NAME        forward (default), backward or kmedoids
  match=true            give the kept paths the means and spread of all""",
    ),
    "dispatch": (
        "schedule a day, or replan the coming hours",
        f"""{_PLANNING_KEYS}
  day=DAY               default: the day after the last reading
{_wrapped("controller=NAME", bundled_names("controller"))}
  now=TIME|now          replan from then, by default with mpc, and write orders.json
  controller.window=48h how far that looks ahead
  state=FILE            carries charge, units, peak and plans from call to call
  soc.NAME=0.42         a store's measured charge
  history=FILE          with state: append each finished step to this CSV
  report=false          write no report.html
  rewind=true           take back a call with a mistyped, later date""",
    ),
    "backtest": (
        "price controllers and forecasts on past days",
        f"""{_PLANNING_KEYS}
  day=DAY days=7        default: the last days with readings
{_wrapped("controllers=[...]", [*bundled_names("controller"), "or keys of variants"])}
  +variants.NAME={{...}}  a run with its own controller, checkpoints or forecast
  retrain=28d           train a forecaster that often, with the keys under train
  case=[A,B]|'*.yaml'   a fleet; in checkpoints, {{site}} is each site's name
  screen=false          do not try each step of a mesh with each line out""",
    ),
    "study": (
        "set a paper's method beside its rivals",
        f"{_wrapped('NAME', bundled_names('study'))}\n  size=default          or tiny, or full\n"
        "  case=FILE             most take your own; conf/study/NAME.yaml has all keys",
    ),
}
_INFO = ("all", "config", "defaults", "defaults-tree", "plugins", "searchpath")
_OPTIONS = """\
  out=DIR               default: a new folder under runs/
  -m, --multirun        one job for each combination of comma-separated values,
                        ranked in report.html by objective=FIGURE, like cost
  launcher=ray          run those jobs, or a backtest's runs, side by side; or
                        hydra/launcher=joblib|submitit_local|submitit_slurm
  hydra/sweeper=optuna  search those values for the best objective=FIGURE
  --cfg job             print the config, and run nothing
  --config-dir DIR      your own config groups
  -cp RUN -cn config    repeat a run; --hydra-help has Hydra's other flags"""


def usage(verb: str | None) -> str:
    """Return the help for a verb, or else the list of verbs."""
    if verb in _VERBS:
        purpose, keys = _VERBS[verb]
        return f"usage: gridahead {verb} [key=value ...]\n\n{purpose.capitalize()}.\n\n{keys}\n{_OPTIONS}"
    verbs = "\n".join(f"  {name:<11}{purpose}" for name, (purpose, _) in _VERBS.items())
    return f"usage: gridahead VERB [key=value ...]\n\n{verbs}\n\ngridahead VERB --help lists a verb's keys."


def run(arguments: Sequence[str]) -> int:
    """Carry out a command line, and return its exit status."""
    parser = argparse.ArgumentParser("gridahead", usage="gridahead VERB [key=value ...]", add_help=False)
    parser.add_argument("words", nargs="*")
    parser.add_argument("-h", "--help", action="store_true")
    parser.add_argument("--version", action="store_true")
    # Hydra's own parser has these flags too, but importing it would slow `--help` several times over.
    action = parser.add_mutually_exclusive_group()
    action.add_argument("-r", "--run", action="store_true")
    action.add_argument("-m", "--multirun", action="store_true")
    action.add_argument("-c", "--cfg", choices=["job", "hydra", "all"])
    action.add_argument("-i", "--info", nargs="?", const="all", choices=_INFO)
    action.add_argument("--hydra-help", action="store_true")
    parser.add_argument("--resolve", action="store_true")
    parser.add_argument("-p", "--package")
    parser.add_argument("-cp", "--config-path", type=Path)
    parser.add_argument("-cn", "--config-name")
    parser.add_argument("-cd", "--config-dir", type=Path)
    options = parser.parse_intermixed_args(arguments)
    verb, *overrides = options.words or [None]
    if options.version:
        from importlib.metadata import version

        print(version("gridahead"))
        return 0
    if options.help or verb is None:
        print(usage(verb))
        return 0
    try:
        if verb not in _VERBS:
            raise SettingsError(f'"{verb}" is not a verb; {suggestion(verb, _VERBS)}')
        if (options.resolve or options.package) and not options.cfg:
            raise SettingsError("--resolve and --package go with --cfg")
        from gridahead.cli.commands import run_command

        with notes_on_stderr():
            run_command(verb, overrides, options)
    except GridaheadError as error:
        print(printable(f"{type(error).__name__}: {error}"), file=sys.stderr)
        return 2
    except MemoryError:
        print("the memory ran out; try a shorter period, a longer step or fewer scenarios", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
    return 0


def main(verb: str | None = None) -> None:
    """Run the process's command line and exit. A script such as `train.py` gives its `verb` here."""
    # The matrices here are small: more threads gain little, and stall badly once jobs share cores.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # cron often runs without a UTF-8 locale
    arguments = [verb, *sys.argv[1:]] if verb else sys.argv[1:]
    # A short job would spend a fifth of its time searching its libraries' objects for garbage.
    gc.set_threshold(50_000)
    status = run(arguments)
    gc.freeze()  # and so would the exit
    if any(thread.name == SOLVER_THREAD for thread in threading.enumerate()) and status:
        sys.stdout.flush()
        os._exit(status)  # an interrupted solver that returns while Python shuts down would abort the process
    sys.exit(status)
