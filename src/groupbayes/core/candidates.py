"""What the candidates of a comparison are called."""

INDEPENDENT, AUTO = "independent", "auto"
type Clusters = int | str


def candidate_name(clusters: Clusters) -> str:
    if clusters == AUTO:
        return "K learned"
    return clusters if isinstance(clusters, str) else f"K = {clusters}"
