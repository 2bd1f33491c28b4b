"""The account of a scan of ranks."""

from cpanalysis.display.displayed import Fields
from cpanalysis.display.fits import source_lines
from cpanalysis.display.tables import Section, Table, number


def rank_sections(result: Fields) -> list[Section]:
    rows = [
        [
            str(row["rank"]),
            row["point"],
            f"{row['relative_error']:.6g}",
            number(row["sweeps_per_digit"], ".1f"),
            number(row["condition_number"], ".4g"),
            f"{row['agreed']} of {row['starts']}",
            "< 0" if (row["core_consistency"] or 0) < 0 else number(row["core_consistency"], ".1f"),
            number(row["split_half"], ".3f"),
        ]
        for row in result["ranks"]
    ]
    header = ["rank", "verdict", "relative error", "sweeps/digit", "kappa-bar", "agreement", "core, %", "split-half"]
    legend = (
        "Agreement is the number of starts that reached the best minimum. Core consistency is near 100% for a "
        "multilinear model of the right rank. Split-half similarity is near 1 if the even and the odd slices of "
        f"mode {result['split_mode']}, fitted apart, give the same components."
    )
    against = [f"Rank {row['rank']}: {'; '.join(row['objections'])}." for row in result["ranks"] if row["objections"]]
    stopped = ["The scan was interrupted; these are the ranks that it got through."] if result["interrupted"] else []
    return [
        Section("Verdict", [result["verdict"], *stopped]),
        Section("Ranks", source_lines(result), Table(header, rows, 2), [legend]),
        *([Section("Against", against)] if against else []),
    ]
