"""The tables, from the tidy rows."""

import pandas as pd

from benchmarks.helpers.common import clustered_share, with_error
from benchmarks.random_labels.choices import CHOICES

LEVEL, FAR, ABSURD, ENOUGH_TESTS, ENOUGH_STUDIES = 0.05, 1e-4, 1e-8, 2000, 20
OURS = "zibrmix"


def tested(rows):
    return rows.dropna(subset="pvalue")


def joint(rows):
    return rows[rows["measure"] == "joint"]


def any_discovery(rows):
    """Whether each study that could be analysed has a joint discovery."""
    rows = joint(rows[rows["status"] != "error"])
    return (rows["qvalue"] <= LEVEL).groupby(rows["run"]).any()


def share_tested(rows):
    rows = joint(rows).query("subjects == 20 and status not in ['filtered', 'error']")
    return rows["pvalue"].notna().mean()


def rates(rows, by):
    """Return the shares rejected, in all and in each tail, for each source and measure."""
    rows = tested(rows)
    hit = rows["pvalue"] < LEVEL
    rows = rows.assign(
        hit=hit, rise=hit & (rows["sign"] > 0), fall=hit & (rows["sign"] < 0)
    )
    grouped = rows.groupby([by, "source", "measure"])
    return grouped[["hit", "rise", "fall"]].mean().assign(n=grouped.size())


def level_rows(rows, choices):
    for choice in choices:
        for value, own in rows.groupby(choice):
            tests = tested(own)
            row = {"Choice": value if len(choices) == 1 else f"{choice}: {value}"}
            row |= {"Studies": own["run"].nunique(), "Joint tests": len(joint(tests))}
            parts = tests[tests["source"] == "test"]
            for measure in ("joint", "abundance", "presence"):
                chosen = parts[parts["measure"] == measure]
                row[measure.capitalize()] = clustered_share(chosen, LEVEL, "pvalue")
            yield row | {
                "Below 1e-4": f"{(tests['pvalue'] < FAR).mean():.1e}",
                "Least p": f"{tests['pvalue'].min():.0e}",
                "Any discovery": f"{any_discovery(own).mean():.3f}",
                "Tested": f"{share_tested(own):.3f}",
            }


def tail_rows(rows, choices):
    """Write each effect's share rejected, and the false rises and falls that make it up."""
    for choice in choices:
        found = rates(rows[rows["source"] == "effect"], choice)
        for value, own in found.groupby(level=0):
            row = {"Choice": value if len(choices) == 1 else f"{choice}: {value}"}
            for (*_, measure), each in own.iterrows():
                row[f"{measure.capitalize()}: tests"] = int(each["n"])
                row[f"{measure.capitalize()}: all, up, down"] = (
                    f"{each['hit']:.3f}, {each['rise']:.3f}, {each['fall']:.3f}"
                )
            yield row


def worst(values, largest=True):
    values = values.dropna()
    if values.empty:
        return "too few"
    where = values.idxmax() if largest else values.idxmin()
    return f"{values[where]:.3f} ({where if isinstance(where, str) else ', '.join(where)})"


def summary_rows(rows):
    every = rates(rows, "design")
    enough, few = every[every["n"] >= ENOUGH_TESTS], every[every["n"] < ENOUGH_TESTS]

    def worst_of(columns):
        text = worst(enough[columns].max(axis=1))
        if len(few):
            text += f"; of {len(few)} with fewer tests, {worst(few[columns].max(axis=1))}"
        return text

    pvalues = tested(rows)["pvalue"]
    lists = {
        f"{choice}: {value}": found.mean()
        for choice in ("design", "law", "bar", "slope", "reference", "baseline")
        for value, own in rows.groupby(choice)
        if len(found := any_discovery(own)) >= ENOUGH_STUDIES
    }
    shares = pd.Series({name: share_tested(own) for name, own in rows.groupby("design")})
    for claim, found, must, aim in [
        (
            "Rejected at 5%, in the worst design and measure, of at least 2,000 tests",
            worst_of(["hit"]),
            ".07",
            ".06",
        ),
        ("Either tail of that", worst_of(["rise", "fall"]), ".04", ".032"),
        (
            "Below 1e-4, of all tests",
            f"{(pvalues < FAR).mean():.1e}, and {(pvalues < ABSURD).sum()} below 1e-8",
            "3e-4, and none below 1e-8",
            "1.5e-4",
        ),
        (
            "Studies with a joint discovery: over all, and in the worst design or model",
            f"{any_discovery(rows).mean():.3f} and {worst(pd.Series(lists, dtype=float))}",
            ".06 and .12",
            ".05 and .08",
        ),
        (
            "Taxa with a joint test, in the worst design with 20 subjects",
            worst(shares, largest=False),
            ".90",
            ".97",
        ),
    ]:
        yield {"With no true effect": claim, "Found": found, "Limit": must, "Aim": aim}


def seconds(rows):
    return rows.groupby("run")["seconds"].first().sum()


def list_row(label, rows):
    tests = joint(rows)
    is_listed, is_changed = tests["qvalue"] <= LEVEL, tests["change"] != "none"
    false = (is_listed & ~is_changed).groupby(tests["run"]).sum()
    listed = is_listed.groupby(tests["run"]).sum()
    return {
        "Design": label,
        "Studies": len(listed),
        "FDR": with_error(false / listed.clip(lower=1)),
        "Power": with_error(is_listed[is_changed].groupby(tests["run"]).mean()),
        **{
            name: f"{is_listed[tests['true_sign'] == sign].mean():.3f}"
            for name, sign in (("Rises", 1), ("Falls", -1))
            if (tests["true_sign"] == sign).any()
        },
    }


def power_rows(rows):
    six = rows[rows["kind"] == "typical"]
    for design, own in six.groupby("design", sort=False):
        yield list_row(design, own)
    if len(six):
        yield list_row("All of those", six)
    others = rows[rows["kind"] != "typical"]
    for (design, reference), own in others.groupby(["design", "reference"], sort=False):
        yield list_row(design + ', `reference="median"`' * bool(reference), own)


def growth_rows(rows):
    """Give the share of changed taxa with p below 5%. One with no test counts as missed."""
    rows = rows[rows["change"] != "none"]
    for (design, sign), own in rows.groupby(["design", "true_sign"]):
        n = joint(own).groupby("fold").size()
        effects = own[own["source"] == "effect"]
        if design == "arm by visit":
            effects = effects[effects["contrast"].str.endswith("visit = v3")]
        for measure, chosen in [("joint", joint(own)), *effects.groupby("measure")]:
            hits = (chosen["pvalue"] < LEVEL).groupby(chosen["fold"]).sum()
            row = {"Design": design, "Change": "rise" if sign > 0 else "fall"}
            row["Measure"] = measure
            yield row | {f"{f:.0f}-fold": f"{hits.get(f, 0) / n[f]:.3f}" for f in n.index}


def pair_row(label, rows):
    """Give each method's level and false lists, beside its power and its FDR."""
    row = {"Design, subjects (fold change)": label}
    for method, own in joint(rows).groupby("method", sort=False):
        null, planted = own[own["fold"] == 1], list_row(label, own[own["fold"] > 1])
        level = (tested(null)["pvalue"] < LEVEL).mean()
        row[f"{method}: level, any"] = f"{level:.3f}, {any_discovery(null).mean():.2f}"
        row[f"{method}: power, FDR"] = f"{planted['Power']}, {planted['FDR'].split()[0]}"
    return row


def pair_rows(rows):
    for group, members in rows.groupby("group", sort=False):
        for label, own in members.groupby("label", sort=False):
            yield pair_row(label, own)
        yield pair_row(f"**All {group}**", members)


def error_rows(rows):
    failed = rows[rows["status"] == "error"].drop_duplicates("run")
    for message, own in failed.groupby(failed["error"].str[:200]):
        yield {"Error": message, "Studies": len(own), "First": own["run"].iloc[0]}


def all_tables(rows):
    """Yield each table's name, its rows, and the studies' rows that it was made from."""
    if len(paired := rows[rows["kind"] == "pair"]):
        yield "pairs", pair_rows(paired), paired[paired["method"] == OURS]
    null = rows[rows["kind"].isin(["covering", "default"])]
    if len(null):
        null = null.astype({"subjects": int})
        others = [name for name in CHOICES if name not in ("design", "law")]
        yield "summary", summary_rows(null), null
        for name, choices in [
            ("designs", ["design"]),
            ("laws", ["law"]),
            ("choices", others),
        ]:
            yield name, level_rows(null, choices), None
            yield f"{name}_tails", tail_rows(null, choices), None
    if len(power := rows[rows["kind"].isin(["typical", "bloom", "planted"])]):
        yield "power", power_rows(power), power
    if len(growth := rows[rows["kind"] == "growth"]):
        yield "growth", growth_rows(growth), growth
