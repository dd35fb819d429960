// The posterior's weight and every quantity at the points of a grid.

const CROWD_LIFETIMES = 0.7;
const CROWD_FRACTIONS = 0.45;

// Field 0 is the log-weight, and the varying quantities follow. Neighbouring invocations have
// neighbouring pixels, here and in the reduction.
fn point_index(field: u32, point: u32, entry: u32) -> u32 {
    return (field * params.points + point) * params.listed + entry;
}

fn store_point(entry: u32, point: u32, node: Node, fractions: vec3f, log_weight: f32) {
    let tau = exp(node.log_tau);
    let amplitude = unit_from_odds(fractions.xy * vec2f(node.amplitude_ratio, 1.0));
    var values = array(fractions.x, fractions.y, fractions.z, tau.x, tau.y, amplitude.x, dot(amplitude, tau), (tau.y - tau.x) / tau.y);
    scratch[point_index(0u, point, entry)] = log_weight;
    for (var quantity = 0u; quantity < params.quantities; quantity++) {
        scratch[point_index(1u + quantity, point, entry)] = values[params.scales[quantity].slot];
    }
}

// A coordinate of the lattice, drawn toward the ends, and its derivative. `count` is a power of two,
// so a product that wraps around is still right.
fn coordinate(index: u32, multiplier: u32, count: u32, crowding: f32) -> vec2f {
    let y = f32(((2u * index + 1u) * multiplier) & (2u * count - 1u)) / f32(2u * count);
    return vec2f(y * (1.0 - crowding + crowding * y * (3.0 - 2.0 * y)), 1.0 - crowding + 6.0 * crowding * y * (1.0 - y));
}

struct Cell {
    index: u32,
    along: f32,
    // Its share of the cell per unit of the lattice.
    density: f32,
}

fn mesh_cell(y: vec2f, knots: u32) -> Cell {
    let s = select(1.0 - sqrt((1.0 - y.x) / 2.0), sqrt(y.x / 2.0), y.x < 0.5);
    let index = min(u32(s * f32(knots - 1u)), knots - 2u);
    let left = knot_level(index, knots);
    let probability = knot_level(index + 1u, knots) - left;
    return Cell(index, (y.x - left) / probability, y.y / probability);
}

// A node's two `log τ`, and the log of the volume of lifetimes per unit of the lattice.
fn map_lifetimes(pixel: u32, node: u32, nodes: u32) -> vec3f {
    let search = &searches[pixel];
    let row = mesh_cell(coordinate(node, 1u, nodes, CROWD_LIFETIMES), OUTER_KNOTS);
    let height = (*search).outer[row.index + 1u] - (*search).outer[row.index];
    let outer = (*search).outer[row.index] + row.along * height;
    if free_lifetimes() == 1u {
        return vec3f(outer, outer, ln(height * row.density) + outer);
    }
    let column = mesh_cell(coordinate(node, params.generator.x, nodes, CROWD_LIFETIMES), INNER_KNOTS);
    let at = row.index * INNER_KNOTS + column.index;
    let near = vec2f((*search).inner[at], (*search).inner[at + 1u]);
    let ends = near + row.along * (vec2f((*search).inner[at + INNER_KNOTS], (*search).inner[at + INNER_KNOTS + 1u]) - near);
    let inner = ends.x + column.along * (ends.y - ends.x);
    return vec3f(outer, inner, ln(height * row.density * (ends.y - ends.x) * column.density) + outer + inner);
}

// One team for each node of each listed pixel.
@compute @workgroup_size(TEAM_WORKGROUP)
fn adaptive(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) local: u32) {
    let item = join_team(group, local);
    let entry = item % params.listed;
    let index = item / params.listed;
    let nodes = params.points / POINTS_PER_NODE;
    if index >= nodes {
        return;
    }
    let pixel = listed_pixel(entry);
    var lifetimes = vec3f();
    if free_lifetimes() > 0u {
        lifetimes = map_lifetimes(pixel, index, nodes);
    }
    let node = node_at(lifetimes.xy);
    var placement: Placement;
    if free_lifetimes() > 0u {
        placement = place_at(pixel, node);
    } else {
        let state = pixels[pixel];
        let quadratic = quadratic_around(state.centre.detected, state.gradient, state.curvature);
        placement = place_fractions(quadratic, node.detected, state.centre.place, 2u);
    }

    var detected: mat4x3f;
    var fractions: mat4x3f;
    var log_volumes: vec4f;
    for (var i = 0u; i < POINTS_PER_NODE; i++) {
        let background = coordinate(index + i * nodes, params.generator.y, params.points, CROWD_FRACTIONS);
        let share = coordinate(index + i * nodes, params.generator.z, params.points, CROWD_FRACTIONS);
        let point = point_at(placement, vec2f(background.x, share.x));
        let crowding = select(1.0, background.y, params.background_length > 0.0) * select(1.0, share.y, params.has_short != 0u);
        detected[i] = point.detected;
        fractions[i] = point.fractions;
        log_volumes[i] = ln(point.jacobian) + ln(crowding / f32(params.points));
    }
    let log_weights = log_likelihoods(pixel, node, detected) + log_volumes + lifetimes.z;
    for (var i = member; i < POINTS_PER_NODE; i += TEAM) {
        store_point(entry, index + i * nodes, node, fractions[i], log_weights[i]);
    }
}

// One team for each point of a chunk of a uniform grid, for each listed pixel.
@compute @workgroup_size(TEAM_WORKGROUP)
fn exhaustive(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) local: u32) {
    let item = join_team(group, local);
    let entry = item % params.listed;
    let point = item / params.listed;
    if point >= params.points {
        return;
    }
    let fractions = tables[params.fractions_at + (params.first_point + point) % params.fractions];
    let lifetimes = tables[params.lifetimes_at + (params.first_point + point) / params.fractions];
    let node = node_at(lifetimes.xy);
    let counted = fractions.xyz * vec3f(node.detected, 1.0);
    let fit = log_likelihood(listed_pixel(entry), node, counted / (counted.x + counted.y + counted.z));
    if member == 0u {
        store_point(entry, point, node, fractions.xyz, fit + fractions.w + lifetimes.w);
    }
}
