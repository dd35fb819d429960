// For short records: each invocation sums its own columns. Neighbouring invocations have neighbouring
// pixels, so the columns are stored pixel-fastest.

const TEAM = 1u;
const TEAM_WORKGROUP = 64u;

var<private> member: u32;

// The item of work that this invocation has.
fn join_team(group: vec3u, local: u32) -> u32 {
    member = 0u;
    return invocation(group, local);
}

fn team_sum(value: vec4f) -> vec4f {
    return value;
}

fn quad_index(pixel: u32, quad: u32) -> u32 {
    return quad * params.pixels + pixel;
}
