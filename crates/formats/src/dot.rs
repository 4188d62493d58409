//! Graphviz: each lock or wait cycle as a cluster of one graph.

use racewarden_report::text::{self, Words};

use crate::Report;
use crate::graph::Graph;

/// The graph. Its caption is the summary, which counts the findings that have no cycle too.
pub fn render(report: Report<'_>) -> String {
    let results = &report.merged.results;
    let caption = quoted(&[text::summary(results, false).trim_end().into()]);
    let mut page = format!(
        "digraph racewarden {{\n  graph [label={caption}, fontname=\"sans-serif\", nodesep=0.6];\n  \
         node [fontname=\"sans-serif\"];\n  edge [fontname=\"sans-serif\", fontsize=10];\n"
    );
    for (id, finding) in results
        .findings
        .iter()
        .chain(&results.snapshots)
        .enumerate()
    {
        let Some(graph) = Graph::of(finding) else {
            continue;
        };
        let title = quoted(&[finding.kind.to_string(), Words::new(finding).headline()]);
        page += &format!("  subgraph cluster_{id} {{\n    label={title};\n");
        for (index, node) in graph.nodes.iter().enumerate() {
            let shape = if node.is_thread { "ellipse" } else { "box" };
            page += &format!(
                "    n{id}_{index} [label={}, shape={shape}];\n",
                quoted(&node.label)
            );
        }
        for arrow in &graph.arrows {
            let (from, to, label) = (arrow.from, arrow.to, quoted(&arrow.label));
            let style = if arrow.is_hold { "dashed" } else { "solid" };
            page += &format!("    n{id}_{from} -> n{id}_{to} [label={label}, style={style}];\n");
        }
        page += "  }\n";
    }
    page + "}\n"
}

/// Graphviz expands both backslash sequences and HTML entities in a quoted label.
fn quoted(lines: &[String]) -> String {
    let escape = |line: &String| {
        line.replace('\\', r"\\")
            .replace('"', "\\\"")
            .replace('&', "&amp;")
    };
    format!(
        "\"{}\"",
        lines.iter().map(escape).collect::<Vec<_>>().join(r"\n")
    )
}
