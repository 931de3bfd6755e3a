"""The result of a run in one sentence: who is fastest at the highest recall asked for."""

from navindex_eval.report.tables import how_searched, named, times_as_fast
from navindex_eval.summary import Record, fastest, finished, lead, median_at


def _question(plan: Record) -> tuple[int, float, str]:
    """The k, the recall and the series of timings that the answer is about."""
    return plan["ks"][0], max(plan["recalls"]), f"qps_{plan['search_threads'][0]}"


def _goal(plan: Record) -> str:
    k, target, _ = _question(plan)
    return f"{100 * target:g}% of the {f'{k} ' if k > 1 else ''}nearest neighbours"


def _race(dataset: Record, plan: Record) -> tuple[float | None, tuple[Record, float] | None]:
    """navindex's speed, and the fastest other entry with its speed."""
    ours = lead(dataset)
    peers = [entry for entry in finished(dataset) if entry["family"] != "navindex"]
    return median_at(ours, *_question(plan)) if ours else None, fastest(peers, *_question(plan))


def dataset_answer(dataset: Record, plan: Record) -> str:
    speed, rival = _race(dataset, plan)
    place = f"On {dataset['name']}"
    if not finished(dataset):
        return f"{place}, no index finished."
    ours = lead(dataset)
    if ours is None or speed is None:
        if rival is None:
            return f"{place}, no index found {_goal(plan)}."
        winner = f"{named(rival[0], *_question(plan))}, with {rival[1]:,.0f} queries a second"
        ending = "; navindex did not reach that recall" if ours else ""
        return f"{place}, the fastest index that finds {_goal(plan)} is {winner}{ending}."
    opening = f"{place}, navindex finds {_goal(plan)} at {speed:,.0f} queries a second"
    opening += how_searched(ours, *_question(plan))
    if rival is None:
        has_peers = any(entry["family"] != "navindex" for entry in finished(dataset))
        return opening + ("; no other index reached that recall." if has_peers else ".")
    return f"{opening}, {times_as_fast(speed, rival[1])} the fastest other index ({named(rival[0], *_question(plan))})."


def short_defaults(dataset: Record) -> list[str]:
    """A warning for each search of navindex with no argument but k that misses the recall that it aims for."""
    return [
        f"The default search of {entry['label']} has a recall@{point['k']} of {point['recall']:.4f}, under the "
        f"{point['asked']:g} that it aims for. For queries unlike the rows, give samples with --calibrate FILE."
        for entry in finished(dataset)
        for point in entry["points"]
        if point["default"] and point["recall"] < point["asked"]
    ]


def speed_ratios(results: Record) -> list[tuple[str, str, float]]:
    """For each dataset where both reach the recall: its name, the fastest other index, and navindex's speed over it."""
    ratios = []
    for number, dataset in enumerate(results["datasets"], 1):
        speed, rival = _race(dataset, results["plan"])
        if speed and rival:
            # Numbered, because files in two folders can have one name.
            ratios.append((f"{number}. {dataset['name']}", rival[0]["label"], speed / rival[1]))
    return ratios


def overall_answer(results: Record) -> str:
    """For several datasets."""
    races = [_race(dataset, results["plan"]) for dataset in results["datasets"]]
    wins = sum(speed is not None and (rival is None or speed >= rival[1]) for speed, rival in races)
    sentence = f"At finding {_goal(results['plan'])}, navindex is the fastest index on {wins} of {len(races)} datasets"
    if ratios := [ratio for _, _, ratio in speed_ratios(results)]:
        sentence += f", with {min(ratios):.2f} to {max(ratios):.2f} times the speed of the fastest other one"
        sentence += f" on the {len(ratios)} where both reach that recall" if len(ratios) < len(races) else ""
    return sentence + "."
