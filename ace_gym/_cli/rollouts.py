"""`ace-gym simulate` and `dataset`."""

import json
import os
import zipfile
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import ace_gym as ace
from ace_gym._cli.use import Env, File, Settings, load_agent
from ace_gym._cli.values import assignments, check_writable
from ace_gym._errors import DataError, ModelError, suggest
from ace_gym._extras import require
from ace_gym._files import replacing

Episodes = Annotated[int, Option(help="How many to play.")]
Seed = Annotated[int, Option(help="Fixes the episodes.")]
_NAMED = ("ace", "mpc", "myopic", "random")
# A model's file names its policy's module, but not its algorithm.
_ALGORITHMS = {"common": "PPO", "sac": "SAC", "td3": "TD3"}


def simulate(
    file: File,
    out: Annotated[Path, Option(help="The CSV file to write.")] = Path("table.csv"),
    episodes: Episodes = 100,
    seed: Seed = 0,
    env: Env = None,
    settings: Settings = None,
) -> None:
    """Write what a saved agent does, with a row for each episode and stage."""
    out = out.expanduser()
    check_writable(out)
    if out.exists() and file.expanduser().exists() and out.samefile(file.expanduser()):
        raise DataError(f"--out {out} is the agent's own file. Give another name.")
    agent, played = load_agent(file, env, settings)
    table = ace.simulate(agent, played, episodes, seed)
    # A spreadsheet would run a name that starts like a formula.
    table.columns = [f"'{c}" if c.lstrip().startswith(tuple("=+-@")) else c for c in table.columns]
    try:
        with replacing(out) as written:
            table.to_csv(written, index=False, float_format="%.12g")
    except OSError as error:
        raise DataError(f"Cannot write {out}: {error.strerror}.") from None
    typer.echo(f"Wrote {len(table):,} rows of {episodes:,} episodes to {out}")


def dataset(
    env: Annotated[str, Argument(help="A shipped environment, or module:name.", metavar="ENV")],
    dataset_id: Annotated[
        str, Option("--id", help="Minari's name for it, such as inventory/random-v0.")
    ],
    policy: Annotated[
        str,
        Option(
            help="ace, mpc, myopic or random; a saved agent; a Stable-Baselines3 .zip; or "
            "module:name, as in a benchmark."
        ),
    ] = "random",
    episodes: Episodes = 100,
    seed: Seed = 0,
    reference: Annotated[
        Path | None, Option(help="A saved agent to measure regret by. By default one is trained.")
    ] = None,
    sample: Annotated[bool, Option("--sample", help="Let a stochastic policy sample.")] = False,
    out: Annotated[
        Path | None, Option(help="The folder of datasets. By default Minari's own.")
    ] = None,
    settings: Annotated[
        list[str] | None, Option("--set", help="An argument for ENV.", metavar="KEY=VALUE")
    ] = None,
) -> None:
    """Write a policy's episodes as a Minari dataset, with the regret of each step."""
    from ace_gym._evaluation.dataset import check_new_dataset, write_dataset
    from ace_gym._jobs.loading import is_own, load_env

    if out is not None:  # Minari takes its folder in no other way
        os.environ["MINARI_DATASETS_PATH"] = str(out.expanduser().resolve())
    check_new_dataset(dataset_id)
    played = load_env(env, **assignments(settings, "--set"))
    acting = None if policy.lower() == "ace" else _policy(policy, played, seed)
    if reference is not None:
        agent = ace.ACE.load(reference, played)
    elif is_own(env):
        agent = ace.ACE(played, seed=0).learn(gap=0.001, progress_bar=True)
    else:
        agent = ace.reference(played)
    options: dict[str, Any] = {"deterministic": not sample, "algorithm": Path(policy).name}
    acting = agent if acting is None else acting
    written, result = write_dataset(acting, played, agent, dataset_id, episodes, seed, **options)
    typer.echo(result)
    typer.echo(f"Wrote {written.total_steps:,} steps to {Path(written.spec.data_path).parent}")


def _policy(name: str, env: Any, seed: int) -> Any:
    from ace_gym import baselines
    from ace_gym._jobs.loading import is_own
    from ace_gym._jobs.own_agents import OwnAgent

    if name.lower() == "random":
        return baselines.Random(env, seed)
    if name.lower() in _NAMED:
        return (baselines.MPC if name.lower() == "mpc" else baselines.Myopic)(env)
    if (path := Path(name).expanduser()).is_file():
        return _sb3_model(path, seed) if path.suffix == ".zip" else ace.ACE.load(path, env)
    if not is_own(name):
        raise ModelError(
            f"--policy {name} is no file, and not module:name. {suggest(name.lower(), _NAMED)}"
        )
    if (own := OwnAgent(name)).learns:
        raise ModelError(f"'{name}' takes steps, so it trains. Name a finished policy.")
    return own.policy(env=env, seed=seed, record=lambda *_: None)


def _sb3_model(path: Path, seed: int) -> Any:
    require("rl", "A Stable-Baselines3 model")
    import stable_baselines3

    try:
        with zipfile.ZipFile(path) as archive:
            package, part = json.loads(archive.read("data"))["policy_class"]["__module__"].split(
                "."
            )[:2]
        algorithm = {"stable_baselines3": _ALGORITHMS}[package][part]
        model = getattr(stable_baselines3, algorithm).load(path, device="cpu")
    except Exception as error:
        raise DataError(
            f"Cannot read {path} as a PPO, SAC or TD3 model ({type(error).__name__}: {error}). "
            "Load it in a module of your own, and name it as module:name."
        ) from None
    model.set_random_seed(seed)
    return model
