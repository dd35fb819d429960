// For long records: a workgroup shares each item of work, and each member sums every 128th quad of
// columns. That keeps a single histogram parallel, and every loop short.

const TEAM = 128u;
const TEAM_WORKGROUP = TEAM;

var<private> member: u32;
var<workgroup> parts: array<vec4f, TEAM>;
var<workgroup> whole: vec4f;

// The item of work that this workgroup has.
fn join_team(group: vec3u, local: u32) -> u32 {
    member = local;
    return group.y * DISPATCH_WIDTH + group.x;
}

// Every member gets the same bits, so all of them take the same branches afterwards.
fn team_sum(value: vec4f) -> vec4f {
    parts[member] = value;
    workgroupBarrier();
    if member < 8u {
        var sum = vec4f();
        for (var part = member; part < TEAM; part += 8u) {
            sum += parts[part];
        }
        parts[member] = sum;
    }
    workgroupBarrier();
    if member == 0u {
        whole = parts[0] + parts[1] + parts[2] + parts[3] + parts[4] + parts[5] + parts[6] + parts[7];
    }
    return workgroupUniformLoad(&whole);
}

fn quad_index(pixel: u32, quad: u32) -> u32 {
    return pixel * params.quads + quad;
}
