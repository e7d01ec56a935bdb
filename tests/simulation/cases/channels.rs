//! ASCP channels, where a change of keys crosses a request.

use ampoule::engine::DeviceTransaction;

use crate::world::{Host, World};

const NOTE: &str = r#"[0199a3c0-5e10-7b42-9c01-6d2f8a41e003, x@example.org, 2026-01-02T03:04:05Z, [note, "n", "text"]]"#;

#[test]
fn a_device_whose_request_crosses_a_rotation_asks_again_with_the_new_key() {
    let mut world = World::new(1);
    let (ana, bo) = (world.join("ana"), world.join("bo"));
    world.sync(ana);
    let create = |tx: &mut DeviceTransaction<'_, '_>| {
        let log = tx.ascp().create_ascp("plans", true)?.id.parse().unwrap();
        tx.ascp().add_to_ascp(log, &["bo".to_owned()], false).map(|()| log)
    };
    let log = world.command(ana, create).unwrap();
    world.dial(Host::Phone(ana), Host::Relay);
    world.settle();

    for steps in 0..60 {
        let wire = world.dial(Host::Phone(bo), Host::Relay);
        (0..steps % 20).for_each(|_| _ = world.step());
        world.command(ana, |tx| tx.ascp().rotate_ascp(log)).unwrap();
        world.settle();
        world.command(ana, |tx| tx.ascp().post(log, NOTE)).unwrap();
        for phone in [ana, bo] {
            if world.open_wires(Some(Host::Phone(phone))).is_empty() {
                world.dial(Host::Phone(phone), Host::Relay);
            }
            world.settle();
        }
        assert_eq!(
            world.export(bo).unwrap().entries.iter().filter(|it| it.0 == log).count(),
            steps + 1
        );
        world
            .open_wires(Some(Host::Phone(bo)))
            .into_iter()
            .chain([wire])
            .for_each(|it| world.cut(it));
        world.settle();
    }
}
