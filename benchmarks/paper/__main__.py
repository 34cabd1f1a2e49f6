"""Run the whole study, and write its tables and figures. An interrupted run resumes."""

from pathlib import Path

from .. import runner
from . import applications, designs, results, theorems


def main() -> None:
    parser = runner.parser(__doc__, "paper")
    parser.add_argument("--emplik", type=Path, help="emplik::myeloma, as CSV")
    parser.add_argument("--survminer", type=Path, help="survminer::myeloma, as CSV")
    args = parser.parse_args()
    runner.quiet()
    paths = {"pbc": applications.PBC, "emplik": args.emplik, "survminer": args.survminer}
    given = [{"name": name, "path": str(path)} for name, path in paths.items() if path]
    tables = runner.run(applications.application, given, args).set_index("name").text
    cohorts = [tables.get(name, f"\n## {name}: skipped, without --{name}\n") for name in paths]
    count = 1 if args.quick else 100
    found = runner.run(designs.replicate, designs.jobs(count, args.quick), args)
    readings = runner.run(designs.readings, designs.reading_jobs(count), args)
    limits = runner.run(theorems.limits, theorems.limit_jobs(args.quick), args)
    variances = runner.run(theorems.variances, theorems.variance_jobs(args.quick), args)
    text = results.tables(found, readings) + "".join(cohorts) + theorems.tables(limits, variances)
    (args.output / "tables.md").write_text(text, encoding="utf-8")
    results.draw(found, args.output)
    print(f"{text}\nWrote tables.md and the figures to {args.output}")


if __name__ == "__main__":
    main()
