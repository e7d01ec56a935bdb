//! Post-quantum groups, as the commands show them. `tests/mixed` has the groups that the first release holds back.

use serde_json::json;

use crate::site::Site;

#[test]
fn a_new_organisation_is_post_quantum_with_no_setting_and_an_admin_can_require_that() {
    let site = Site::with_team(&["ana", "bo"]);
    site.link("bo", "tablet");
    site.ok("ana", &["send", "team", "hello"]);
    assert_eq!(site.json("tablet", &["read", "team"])["post_quantum"], true);
    let status = site.json("bo", &["status", "team"]);
    assert_eq!(
        [&status["post_quantum"], &status["classical_devices"], &status["classical_kits"]],
        [&json!(true), &json!([]), &json!([])]
    );
    assert_eq!(site.json("bo", &["kit", "upgrade", "--kit", "bo.kit"])["upgraded"], false);
    site.fails("bo", &["kit", "upgrade", "--kit", "ana.kit"], "not that of bo");

    let require = ["group", "policy", "team", "--post-quantum", "required"];
    site.fails("bo", &require, "admin");
    assert_eq!(site.json("ana", &require)["post_quantum_mode"], "required");
    assert!(site.ok("bo", &["status", "team"]).contains("post-quantum   yes, required"));
    site.ok("ana", &["group", "policy", "team", "--post-quantum", "preferred"]);
    assert!(site.warnings("bo", &["sync"]).contains("team no longer requires post-quantum keys"));

    site.ok("bo", &["group", "create", "strict", "--post-quantum", "required"]);
    assert_eq!(
        site.json("tablet", &["group", "policy", "strict"])["post_quantum_mode"],
        "required"
    );
}
